"""A corrector's checks, on the frames of a rollout."""

from scorestab._util.progress import say
from scorestab.core.rollout import Frame
from scorestab.correction.corrector import Corrector, auditor_of, guard_of
from scorestab.correction.guard import located
from scorestab.correction.simulation.resume import Flags
from scorestab.problem.setting import Given


class Watch:
    """Show it each frame in turn, those at `steps` among them."""

    def __init__(self, corrector: Corrector, audit: bool = True) -> None:
        self.corrector, self.interval = corrector, corrector.score.every
        auditor = auditor_of(corrector) if audit else None
        self._guard, self._auditor = (
            guard_of(corrector),
            auditor if auditor and auditor.fits else None,
        )
        self._before: Frame | None = None

    def steps(self, last: int) -> list[int]:
        """The two ends of each audited interval, and the last correction."""
        numbers = self._auditor.numbers(last // self.interval) if self._auditor else []
        ends = [*numbers, *(n - 1 for n in numbers), last // self.interval]
        return [n * self.interval for n in ends]

    def flagged(self, frame: Frame, flags: Flags, given: Given) -> Flags:
        """`flags`, with the samples that fail now for the first time, of which it warns."""
        number, between = divmod(frame.step, self.interval)
        causes = (self._guard.without_shape() if between else self._guard).causes(frame.u)
        if frame.step == 0:
            causes = self._guard.start_causes(frame.u) | causes
            causes |= self._guard.fixed_causes(given.fixed)
        if not between:
            before, self._before = self._before, frame
            whole = before and before.step == frame.step - self.interval
            if self._auditor and before and whole and self._auditor.due(number):
                causes = self._auditor.causes(before.u, frame.u, number, given) | causes
        time = frame.step * self.corrector.problem.dt
        if new := {n: cause for n, cause in causes.items() if n not in flags}:
            say(f"Warning: {located(new, time)}")
        return flags | {n: (time, cause) for n, cause in new.items()}
