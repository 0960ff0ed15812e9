"""Is the mesh fine enough?"""

from collections.abc import Iterator

from pmpdae._report.blocks import Block, Finding
from pmpdae._report.evidence import Evidence, Missing
from pmpdae._report.topics.solver_error import check_finding, shift_table


def mesh(evidence: Evidence) -> Finding | None:
    """None where there is no sign of a mesh."""
    if not evidence.has_mesh:
        return None
    try:
        return check_finding(evidence.mesh_check)
    except Missing as missing:
        return Finding("caution", "Not checked", str(missing))


def may_cause_misfit(evidence: Evidence) -> bool:
    try:
        return evidence.has_mesh and not evidence.mesh_check.attrs["ok"]
    except Exception:  # it was not checked
        return True


def mesh_error(evidence: Evidence) -> Iterator[Block]:
    try:
        table = shift_table(evidence.mesh_check)
    except Exception:  # the verdict says why
        return
    if table:
        yield "How far an exact mesh would move each parameter, or an array's worst entry:"
        yield table
