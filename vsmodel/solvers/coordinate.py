SMALLEST = 1000


def fits(problem):
    return False


def working_sets(p, s, r):
    pass
