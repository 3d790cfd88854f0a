"""The progress bar, on standard error."""

from tqdm import tqdm

from .._methods.base import Method, samples_used
from .._solve.loop import Observer


class Progress(Observer):
    def __init__(self, method: Method) -> None:
        # A noisy `auto` spends its time on samples, and does not know its steps beforehand.
        self._by_samples = method.problem.noisy and method.planned_steps() is None
        self._bar = tqdm(
            desc="solving",
            total=method.budget.samples if self._by_samples else method.planned_steps(),
            initial=self._position(method),
            unit=" samples" if self._by_samples else " steps",
            dynamic_ncols=True,
        )

    def _position(self, method: Method) -> int:
        return samples_used(method) if self._by_samples else method.steps

    def read(self, method: Method, reading: dict[str, float]) -> None:
        self._bar.set_postfix_str(f"residual {reading['residual']:.1e}", refresh=False)

    def advanced(self, method: Method, seconds: float) -> None:
        self._bar.update(self._position(method) - self._bar.n)

    def stopped(self, method: Method) -> None:
        self.close()

    def close(self) -> None:
        self._bar.close()
