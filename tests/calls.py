"""A model as a list of `Call`s, spelt as in ppl, which either ppl or SciPy can then run."""

import operator

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
OPERATORS |= {"<": operator.lt, ">": operator.gt, "[]": operator.getitem, "@": operator.matmul}
OPERATORS |= {"times": operator.mul}  # of a number and a matrix, which exact answers must tell from two vectors


class Call:
    """A function of ppl or an operator, with its arguments; or, with none, a name. It prints as its source."""

    def __init__(self, name, /, *args, **options):
        self.name, self.args, self.options = name, args, options

    def __repr__(self):
        if self.name == "[]":
            return "{!r}[{!r}]".format(*self.args)
        if self.name in OPERATORS:
            return f"({self.args[0]!r} {self.name.replace('times', '*')} {self.args[1]!r})"
        listed = [*map(repr, self.args), *(f"{key}={value!r}" for key, value in self.options.items())]
        return f"ppl.{self.name}({', '.join(listed)})" if listed else self.name

    @property
    def is_name(self):
        return not self.args and not self.options

    def run(self, find, named):
        """Its value, where `find` gives the function for a name, and `named` holds what has been declared."""
        if self.is_name:
            return named[self.name]
        options = {key: value_of(x, find, named) for key, x in self.options.items()}
        return find(self.name)(*value_of(self.args, find, named), **options)


class Lambda(Call):
    """A function of some names, such as the step of a scan."""

    def __init__(self, parameters, body):
        super().__init__("lambda", body)
        self.parameters = parameters.split()

    def __repr__(self):
        return f"lambda {', '.join(self.parameters)}: {self.args[0]!r}"

    def run(self, find, named):
        return lambda *values: value_of(self.args[0], find, named | dict(zip(self.parameters, values)))


def value_of(x, find, named):
    if isinstance(x, list | tuple):
        return type(x)(value_of(item, find, named) for item in x)
    return x.run(find, named) if isinstance(x, Call) else x


def calls_in(x):
    """Every call and name inside x, itself included."""
    if isinstance(x, list | tuple):
        for item in x:
            yield from calls_in(item)
    elif isinstance(x, Call):
        yield x
        yield from calls_in([*x.args, *x.options.values()])
