"""The built-in scalar atoms. One listed here is a function of the language and inherits the atom tests."""

from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.capped_l1 import CappedL1
from vsmodel.atoms.hinge import Hinge
from vsmodel.atoms.huber import Huber
from vsmodel.atoms.l0 import L0
from vsmodel.atoms.lhalf import LHalf
from vsmodel.atoms.logsum import LogSum
from vsmodel.atoms.mcp import Mcp
from vsmodel.atoms.norm1 import Norm1
from vsmodel.atoms.pinball import Pinball
from vsmodel.atoms.scad import Scad
from vsmodel.atoms.square import Square

ATOMS: dict[str, ScalarAtom] = {
    atom.name: atom()
    for atom in (Square, Huber, Norm1, Hinge, Pinball, Mcp, Scad, LogSum, L0, LHalf, CappedL1)
}
