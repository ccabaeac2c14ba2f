"""Small model files, written by hand and by Pyomo, and a text .nl file turned into a binary one."""

import struct

import pyomo.environ as pyo

OSIL = """<?xml version="1.0" encoding="UTF-8"?>
<osil xmlns="os.optimizationservices.org">
<instanceHeader><name>mill</name><description>Größe &amp; cost</description></instanceHeader>
<instanceData>
<variables numberOfVariables="4">
<var name="größe" lb="0.5" ub="4" init="2"/>
<var name="flow[2]" lb="-INF" ub="3"/>
<var name="open" type="B"/>
<var name="count" type="I" ub="5"/>
</variables>
<objectives numberOfObjectives="1">
<obj maxOrMin="max" name="profit" constant="1.5" numberOfObjCoef="2">
<coef idx="0">2</coef>
<coef idx="3">-1</coef>
</obj>
</objectives>
<constraints numberOfConstraints="3">
<con name="cap" ub="9"/>
<con name="link" lb="1" ub="1" constant="1"/>
<con name="band" lb="-2" ub="6"/>
</constraints>
<linearConstraintCoefficients numberOfValues="6">
<start><el mult="3" incr="2">0</el><el>6</el></start>
<colIdx><el mult="4" incr="1">0</el><el>1</el><el>3</el></colIdx>
<value><el mult="2">1</el><el>2</el><el mult="3" incr="0.5">-1</el></value>
</linearConstraintCoefficients>
<quadraticCoefficients numberOfQuadraticTerms="2">
<qTerm idx="0" idxOne="0" idxTwo="1" coef="0.5"/>
<qTerm idx="-1" idxOne="1" idxTwo="1" coef="-1"/>
</quadraticCoefficients>
<nonlinearExpressions numberOfNonlinearExpressions="2">
<nl idx="-1"><sum><ln><variable idx="0" coef="2"/></ln><negate><square><variable idx="2"/></square></negate></sum></nl>
<nl idx="2"><product><number value="0.1"/><PI/>
<divide><signpower><variable idx="1"/><number value="2"/></signpower><exp><variable idx="0"/></exp></divide>
</product></nl>
</nonlinearExpressions>
</instanceData>
</osil>
"""


def rich_model():
    """Every kind of variable and row, a shared expression, and each function that Pyomo can write."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0.1, 0.9), initialize={1: 0.25, 2: 0.5})
    m.unit = pyo.Block(["a"])
    m.unit["a"].flow = flow = pyo.Var([("in", 1)], bounds=(None, 7))
    m.n, m.k = pyo.Var(domain=pyo.Integers, bounds=(-2, 4)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.b, m.on = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.shared = pyo.Expression(expr=m.x[1] * m.x[2] + 2 * m.k)
    names = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    m.each = pyo.Constraint(names.split(), rule=lambda m, name: getattr(pyo, name)(m.x[1]) + m.on <= 9)
    m.mixed = pyo.Constraint(expr=(-5, abs(m.n) / m.x[2] - m.x[1] ** m.x[2] + pyo.acosh(2 + m.x[2]), 50))
    m.balance = pyo.Constraint(expr=m.shared + flow["in", 1] == 3)
    m.floor = pyo.Constraint(expr=m.shared**2 + m.on >= 0.3)
    m.gain = pyo.Objective(expr=m.b * m.x[1] - (m.n - 1.4) ** 2 - m.shared + 5, sense=pyo.maximize)
    return m


def write_nl(model, path, names=True):
    model.write(str(path), format="nl", io_options={"symbolic_solver_labels": names})
    return path


def as_binary(text, order="<"):
    lines = [line.partition("#")[0].split() for line in text.splitlines()]
    lines[5][2] = "1" if order == "<" else "2"
    data = ("b" + "".join(" ".join(line) + "\n" for line in lines[:10])[1:]).encode()
    segment, pair = "", "id"
    for first, *rest in lines[10:]:
        if first[0].isalpha():
            key, words = first[0], [first[1:], *rest] if first[1:] else rest
            segment, data = key if key not in "onv" else "o", data + key.encode()
            codes = "d" if key == "n" else "ii" if key == "S" else "i" * len(words)
            pair = "ii" if key == "S" and not int(words[0]) & 4 else "id"
        elif segment in "rb":
            data, words, codes = data + first.encode(), rest, "d" * len(rest)
        else:
            words, codes = [first, *rest], pair if rest else "i"
        data += struct.pack(order + codes, *(float(w) if c == "d" else int(w) for c, w in zip(codes, words)))
        if first[0] == "S":
            data += struct.pack(order + "i", len(words[2])) + words[2].encode()
    return data
