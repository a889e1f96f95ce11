"""The checkpoint, with "stage" for what is now called a phase."""

import keras

from rcdh_keras.training.checkpoint import RunCheckpoint


class Checkpoint(RunCheckpoint):
    @property
    def stage(self) -> int:
        return self.phase

    @property
    def stage_start(self) -> int:
        return self.phase_start

    def begin_stage(self, model: keras.Model, stage: int, patience: int) -> int | None:
        return self.begin_phase(model, stage, patience)
