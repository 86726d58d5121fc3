def by_least_squares(v):
    return v
