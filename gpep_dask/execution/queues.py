"""What PBS and SLURM say of the jobs that were submitted to them."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Fate = Literal["ended", "unknown"]

_SLURM_ENDED = (
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED",
    "TIMEOUT",
)  # fmt: skip
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Ticket:
    """How the batch system knows a job."""

    id: str
    """PBS's ends in its server, without which a job on a peer machine can be neither seen nor deleted."""
    cluster: str | None = None
    """SLURM's counterpart of that server, for a job that went to another cluster."""

    @classmethod
    def from_answer(cls, answer: str) -> "Ticket":
        """From what qsub or sbatch printed, to which a site may have added notices with numbers in them."""
        for pattern in (
            r"Submitted batch job (\d+)(?: on cluster (\S+))?",
            r"^\s*(\d+(?:\.\S+)?)\s*$",
            r"(\d+(?:\.[\w.-]*\w)?)",
        ):
            if found := re.search(pattern, answer, re.MULTILINE):
                return cls(*found.groups())
        raise RuntimeError(f"Its answer has no job id: {answer!r}")

    @property
    def number(self) -> str:
        """The part of the id that is in the names of the job's logs."""
        return self.id.partition(".")[0]

    @property
    def options(self) -> list[str]:
        """What squeue and scancel need to find it."""
        return [f"--clusters={self.cluster}"] if self.cluster else []


def fates(system: str, tickets: Sequence[Ticket]) -> dict[Ticket, Fate]:
    """The jobs that have ended, or that the queue denies knowing. A queue that fails to answer names none."""
    if system == "pbs":
        answer = _ask(["qstat", *(one.id for one in tickets)])
        found = {one: _pbs_fate(one.number, answer.stdout + answer.stderr) for one in tickets}
        return {one: fate for one, fate in found.items() if fate}
    # Asked for by id, a job that SLURM has forgotten would be an error like any other.
    wanted = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i %T"]
    answer = _ask(["squeue", *wanted, *tickets[0].options])
    states = dict(re.findall(r"^\s*(\d+) (\w+)", answer.stdout, re.MULTILINE))
    return {
        one: "ended" if one.id in states else "unknown"
        for one in tickets
        if not answer.returncode
        and one.cluster == tickets[0].cluster
        and states.get(one.id) in (None, *_SLURM_ENDED)
    }


def listing(system: str, tickets: Sequence[Ticket]) -> str:
    """The queue's view of the jobs, for a person."""
    ids = [one.id for one in tickets]
    if not ids:
        return "No job is in the queue."
    command = ["qstat", *ids] if system == "pbs" else ["squeue", "--jobs", ",".join(ids), *tickets[0].options]
    answer = _ask(command)
    return f"$ {shlex.join(command)}\n{answer.stdout}{answer.stderr}"


def _pbs_fate(number: str, answer: str) -> Fate | None:
    # A finished job is a message in PBS Pro, and a row in state C in Torque.
    if re.search(rf"\b{number}(\.\S*)? Job has finished|^{number}\b.* [CF] +\S+\s*$", answer, re.MULTILINE):
        return "ended"
    return "unknown" if re.search(rf"Unknown Job Id (Error )?{number}\b", answer) else None


def _ask(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE_SECONDS, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
