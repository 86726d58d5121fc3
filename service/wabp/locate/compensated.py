def with_section(v, s):
    return v
