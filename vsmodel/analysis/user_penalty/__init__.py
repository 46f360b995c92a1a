"""The `penalty` statement: from a scalar formula to an atom with a prox.

formula → branches (SymPy) → pieces (the line, cut) → profile (kinks, ρ) → source → atom
"""

from vsmodel.analysis.user_penalty.definition import define_penalty

__all__ = ["define_penalty"]
