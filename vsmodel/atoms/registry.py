"""The built-in scalar atoms. One listed here is a function of the language and inherits the atom tests."""

from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.scalar.capped_l1 import CappedL1
from vsmodel.atoms.scalar.hinge import Hinge
from vsmodel.atoms.scalar.huber import Huber
from vsmodel.atoms.scalar.l0 import L0
from vsmodel.atoms.scalar.lhalf import LHalf
from vsmodel.atoms.scalar.logsum import LogSum
from vsmodel.atoms.scalar.mcp import Mcp
from vsmodel.atoms.scalar.norm1 import Norm1
from vsmodel.atoms.scalar.pinball import Pinball
from vsmodel.atoms.scalar.scad import Scad
from vsmodel.atoms.scalar.square import Square

ATOMS: dict[str, ScalarAtom] = {
    atom.name: atom()
    for atom in (Square, Huber, Norm1, Hinge, Pinball, Mcp, Scad, LogSum, L0, LHalf, CappedL1)
}
