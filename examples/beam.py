"""A stand-in for a simulator: it reads an input file, and writes its results to out.txt.

docs/programs.md shows how to minimise it, with beam.in as the template.

The cost of a steel cantilever is its mass plus a charge for its deflection under a load.
"""

import sys
from pathlib import Path

deck = dict(line.split("=") for line in Path(sys.argv[1]).read_text().splitlines() if "=" in line)
deck = {name.strip(): float(value) for name, value in deck.items()}
height, wall = deck["height"], deck["wall"]
if not 0 < 2 * wall < height:
    sys.exit("no such tube exists")
inner, length = height - 2 * wall, deck["length"]
mass = 7850 * length * (height**2 - inner**2)
deflection = deck["load"] * length**3 / (3 * 210e9 * (height**4 - inner**4) / 12)
dent = 1e-9 * deck["load"] * (height / wall) ** 2
cost = mass + 2e3 * (deflection + dent)
Path("out.txt").write_text(f"mass = {mass:.6E}\ndeflection = {deflection:.6E}\ncost = {cost:.6E}\n")
