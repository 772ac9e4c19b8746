"""A corrector's checks on the frames of a rollout, with a record of each sample's first failure."""

from collections import ChainMap

from scorestab._util.progress import say
from scorestab.core.rollout import Frame
from scorestab.correction.corrector import Corrector, auditor_of, guard_of
from scorestab.correction.findings import describe_failures
from scorestab.correction.monitor import Monitor
from scorestab.correction.simulation.resume import Flags
from scorestab.problem.setting import Setting


class Watch:
    """Flags the samples of a simulation that fail a corrector's checks.

    Args:
        corrector: The corrector whose scheme is run.
        audit: Whether to audit too, if the reference scheme's grid is small enough.

    Attributes:
        monitor: Says at which steps it needs a frame.
    """

    def __init__(self, corrector: Corrector, audit: bool = True) -> None:
        self.corrector, self.interval = corrector, corrector.score.every
        auditor = auditor_of(corrector) if audit else None
        if auditor and not auditor.fits:
            auditor = None
        self.monitor = Monitor(guard_of(corrector), auditor, self.interval)

    def flagged(self, frame: Frame, flags: Flags, setting: Setting) -> Flags:
        """Check the run's next frame. Warn of the samples that fail first here, and add them."""
        if frame.step == 0:
            checks = list(self.monitor.start_causes(frame.u, [frame.u], setting))
        else:
            checks = [self.monitor.guard_causes([frame.u], frame.step)]
        checks.append(self.monitor.audit_causes(lambda: frame.u, frame.step, setting))
        causes = ChainMap(*checks)  # in which a sample has the cause from its first failed check
        new = {sample: cause for sample, cause in causes.items() if sample not in flags}
        time = frame.step * self.corrector.problem.dt
        if new:
            say(f"Warning: {describe_failures(new, time)}")
        return flags | {sample: (time, cause) for sample, cause in new.items()}
