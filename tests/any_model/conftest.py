import pytest
import yaml

import epikoop


@pytest.fixture
def fit(tmp_path, last_stage_alone):
    """Of a table, with these keys of `model`."""

    def fitted(table, method="PINN", data=None, out=None, **model):
        config = {"model": {"class_path": method, "init_args": model}, "data": data or {}}
        (path := tmp_path / "model.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        return epikoop.fit(table, path, out=out, overrides=last_stage_alone)

    return fitted
