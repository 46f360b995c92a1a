"""What the compiler made of a model, for people to read."""

from vsmodel.explain.explanation import Explanation, explain

__all__ = ["Explanation", "explain"]
