"""What is sent and answered about cases and their plans. Doses are in Gy, over the whole course."""

from pydantic import BaseModel, Field

from proxserve.protocol.fields import Indices, Name, Strict, Vector
from proxserve.protocol.requests import Stack, StoredMatrix


class StructureRequest(Strict):
    voxels: Indices | None = Field(default=None, description="Rows of one scenario, from 0.")
    range: Indices | None = None
    priority: float | None = Field(default=None, description="The lowest number takes shared voxels' costs.")
    target: bool | None = None


class GridRequest(Strict):
    shape: Indices = Field(description="Cells along x, y and z.")
    spacing: Vector = Field(description="Millimetres.")
    cells: Indices | None = Field(default=None, description="Each row's cell, with x the fastest.")


class CaseRequest(Strict):
    """A case on a stored matrix, which holds each scenario under the one before."""

    name: Name
    matrix: StoredMatrix | Stack
    structures: dict[str, StructureRequest]
    scenarios: int = 1
    probabilities: Vector | None = None
    fractions: float = 1.0
    grid: GridRequest | None = None
    beams: Vector | None = Field(default=None, description="The beam of each beamlet.")
    neighbours: Indices | None = Field(default=None, description="Pairs of beamlets in one list, for smoothness.")
    plan: str = ""
    lacking: list[str] = Field(default=[], max_length=1000)
    notes: list[str] = Field(default=[], max_length=1000)


class LineInfo(BaseModel):
    structure: str | None = Field(description="Null for the beams.")
    text: str = Field(description="The line without its weight.")
    words: str = Field(description="And without its structure.")
    weight: float | None
    takes_weight: bool
    is_goal: bool


class StructureInfo(BaseModel):
    name: str
    voxels: int
    cc: float | None
    priority: float
    target: bool


class CaseInfo(BaseModel):
    id: str
    name: str
    matrices: list[str] = Field(description="The hash of each part of its problems' matrix.")
    voxels: int
    beamlets: int
    scenarios: int
    fractions: float
    grid: list[int] | None = Field(description="Cells along x, y and z.")
    structures: list[StructureInfo]
    plan: str = Field(description="Its own, from its file.")
    lines: list[LineInfo] = Field(description="Of that plan.")
    lacking: list[str] = Field(description="The objectives of its file that Proxserve does not have.")
    notes: list[str]


class CaseList(BaseModel):
    cases: list[CaseInfo]
    next: str | None = None


class LineReport(LineInfo):
    value: float | None = Field(
        None, description="Its measure; for a miss, the mean or, if squared, the root mean square. Null with no dose."
    )
    unit: str = ""
    margin: float | None = Field(None, description="Of a goal: how far inside its level it is. Negative if outside.")
    met: bool | None = Field(None, description="A convex hard limit is met within the solve's tolerance.")
    in_conflict: bool = False


class StructureReport(StructureInfo):
    """Of the whole structure, in the nominal scenario."""

    mean: float
    minimum: float
    maximum: float
    measures: dict[str, float] = Field(description="Those that were asked for.")
    levels: list[float] = Field(description="The doses that 100%, 99.5%, ... 0% of the voxels reach.")
    band: list[list[float]] | None = Field(None, description="The lowest and highest `levels` over the scenarios.")


class Report(BaseModel):
    plan: str = Field(description="The plan file's text.")
    scenarios: str
    lines: list[LineReport]
    structures: list[StructureReport] = Field(description="Empty if the job ended with no dose.")
    conflict: list[str] = Field(description="When infeasible: the structures whose limits clash, the heaviest first.")

    @property
    def goals(self) -> list[LineReport]:
        return [line for line in self.lines if line.is_goal]


class Outline(BaseModel):
    name: str
    edges: list[list[int]] = Field(description="Each is column, row, column, row of two corners of cells.")


class Slice(BaseModel):
    axis: str
    index: int
    first: int = Field(description="The first and the last index that has a voxel.")
    last: int
    spacing: list[float] = Field(description="Millimetres across and down.")
    dose: list[list[float]] = Field(description="By row and column, in the nominal scenario.")
    maximum: float = Field(description="Over all slices.")
    outlines: list[Outline]
