"""The schedule of a corrector's checks along a run, for a solver's own loop and for `simulate`."""

from collections.abc import Callable, Iterable, Iterator

from torch import Tensor

from scorestab.correction.audit import Auditor
from scorestab.correction.findings import Causes
from scorestab.correction.guard import Guard
from scorestab.problem.setting import Setting


class Monitor:
    """Applies the guard and the audit to one batch of runs. Its caller reports what they find.

    Args:
        guard: The checks of range and shape.
        auditor: The comparison with the reference scheme, or None for no audits.
        interval: The steps from one correction to the next.
    """

    def __init__(self, guard: Guard, auditor: Auditor | None, interval: int) -> None:
        self._guard, self._auditor, self._interval = guard, auditor, interval
        # The state at the start of the interval that is audited next, under that interval's number.
        self._before_audit: dict[int, Tensor] = {}

    def start_causes(
        self, u0: Tensor, parts: Iterable[Tensor], setting: Setting, is_resumed: bool = False
    ) -> Iterator[Causes]:
        """What each check of a run's start finds, the gravest first.

        Args:
            u0: The initial conditions.
            parts: What the guard should see of them, as for `guard_causes`.
            setting: Their fixed fields.
            is_resumed: Leave out the doubts about the initial conditions. A resumed run has had
                that warning, and may not have kept them.
        """
        yield self._guard.fixed_causes(setting.fixed)
        yield self.guard_causes(parts, step=0)
        if not is_resumed:
            yield self._guard.start_causes(u0)

    def guard_causes(self, parts: Iterable[Tensor], step: int) -> Causes:
        """What the guard finds in the first of a state's parts that fails.

        The parts are the whole state or its tiles. Their shape is judged only just after a
        correction, since in between they carry the solver's own noise.
        """
        guard = self._guard.without_shape() if step % self._interval else self._guard
        return next(filter(None, map(guard.causes, parts)), {})

    def audit_causes(self, read_state: Callable[[], Tensor], step: int, setting: Setting) -> Causes:
        """What the audit finds in the interval that ends at `step`, if that one is due.

        Call this at both ends of each interval that may be audited, in order. `read_state` is
        called only if the state is needed, and must give one that is not written to later.
        """
        number, steps_past = divmod(step, self._interval)
        if steps_past or not self._auditor:
            return {}
        before = self._before_audit.get(number)
        self._before_audit = {number + 1: read_state()} if self._auditor.due(number + 1) else {}
        if before is None:
            return {}
        return self._auditor.causes(before, read_state(), number, setting)

    def steps_to_check(self, last: int) -> list[int]:
        """The steps up to `last` at both ends of each audit, and that of the last correction."""
        intervals = last // self._interval
        audited = self._auditor.numbers(intervals) if self._auditor else []
        ends = [*audited, *(number - 1 for number in audited), intervals]
        return [number * self._interval for number in ends]
