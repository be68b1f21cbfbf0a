"""What a saved fit holds, whatever the version of its file."""

from dataclasses import dataclass, field
from typing import Any

from hlik.cores import cached_property
from hlik.storage.rowless import Rowless, lacks_rows
from hlik.storage.solution import Resumed, Solved
from hlik.terms.model import Model

OUTDATED = (
    "This fit was made by an earlier hlik, which misread something in its equations or data, or "
    "had a fault that has since been mended. It shows only what it stored. Fit the model again."
)


@dataclass(frozen=True)
class Saved:
    """results: the figures that were stored, by the name of the method that gives them.

    model: built on stand-in rows if there are no data. None if that cannot predict.
    stand_ins: by response, the levels that those rows are made of.
    for_new_rows: without data, what predictions need beside the model, as `Rowless` takes it.
    obstacle: why there is no model.
    """

    solved: Solved
    results: dict[str, Any]
    model: Model | None
    has_data: bool = True
    stand_ins: dict[str, Any] | None = None
    for_new_rows: dict[str, Any] = field(default_factory=dict)
    obstacle: str | None = None
    is_outdated: bool = False

    def refusal(self, purpose: str) -> ValueError:
        return ValueError(OUTDATED) if self.is_outdated else lacks_rows(purpose)

    @cached_property
    def fitted(self) -> Resumed:
        if self.model is None:
            raise self.refusal(f"A prediction ({self.obstacle})")
        if self.has_data:
            return Resumed(self.model, self.solved, self.results.get("cov_params"))
        return Rowless(self.model, self.solved, **self.for_new_rows)
