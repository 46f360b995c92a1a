SMALLEST = 1000


def fits(problem):
    return False


def primal_dual(p, s, r):
    pass
