"""A LightningModule whose sizes depend on its data: its hyperparameters, and how it is stored and sent."""

import os
from collections.abc import Mapping
from typing import Any

from lightning import LightningModule
from lightning.fabric.utilities.data import AttributeDict

from epikoop.migrations import FORMAT

_PROGRESS = "epikoop"  # its key in a checkpoint


def ours_behind(kind: type) -> Any:
    """The class itself, or that of ours which a user's extends."""
    return next((parent for parent in kind.__mro__ if parent.__module__.startswith("epikoop.")), kind)


def subclass_name(kind: type) -> str | None:
    """Without its module, which is `__main__` in a script. None for a class of ours."""
    return None if ours_behind(kind) is kind else kind.__name__


class LazyModule(LightningModule):
    """Its parameters exist only once it has seen its data, or a checkpoint's `progress`."""

    options: Any

    def __init__(self) -> None:
        super().__init__()
        self.save_hyperparameters()  # those of a subclass too
        self._parent_pid = os.getpid()
        self._trained_in_child = False

    def progress(self) -> dict[str, Any]:
        """All that a trained module needs beside its weights, as plain values."""
        raise NotImplementedError

    def restore(self, progress: dict[str, Any]) -> None:
        """Take up `progress`, and create the parameters if they do not exist yet."""
        raise NotImplementedError

    @property
    def hparams_initial(self) -> AttributeDict:
        """What loggers and checkpoints are given: every option, as plain values."""
        return AttributeDict({**self.hparams, **self.options.plain()})

    def log_scores(self, scores: Mapping[str, float]) -> None:
        """During a fit they are for callbacks alone, since its curves are sent at steps of their own."""
        in_a_fit = self.trainer.state.fn == "fit"
        self.log_dict(scores, logger=False if in_a_fit else None, batch_size=1, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = dict(self.hparams_initial)
        checkpoint[_PROGRESS] = self._labelled_progress()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore(checkpoint[_PROGRESS])

    def _labelled_progress(self) -> dict[str, Any]:
        """A user's subclass is stored as the method of ours that it extends, and its name as mere text."""
        label = {"format": FORMAT, "method": ours_behind(type(self)).__name__}
        return label | {"subclass": subclass_name(type(self)), **self.progress()}

    # Under ddp_spawn and ddp_fork, Lightning returns nothing but the state_dict to the parent process. The
    # module there has not been built, so the progress travels with it.

    def teardown(self, stage: str) -> None:
        self._trained_in_child = stage == "fit" and os.getpid() != self._parent_pid

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        weights = super().state_dict(*args, **kwargs)
        return weights | {_PROGRESS: self._labelled_progress()} if self._trained_in_child else weights

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if _PROGRESS in state_dict:
            self.on_load_checkpoint(dict(state_dict))
        weights = {name: value for name, value in state_dict.items() if name != _PROGRESS}
        return super().load_state_dict(weights, *args, **kwargs)
