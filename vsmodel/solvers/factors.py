SMALLEST = 1000


def fits(problem):
    return False


def factor_sweeps(p, s, r):
    pass
