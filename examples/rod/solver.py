"""Stands for a program of yours: it reads input.json and writes temperatures.txt."""

import itertools
import json
import sys
import zlib

with open("input.json") as file:
    text = file.read()
if zlib.crc32(text.encode()) % 30 == 0:
    sys.exit("no licence is free")

# -(k u')' = 1 with u'(1) = 0, a contact resistance at x = 0, and k linear from base to tip
given, cells = json.loads(text), [(i + 0.5) / 50 for i in range(50)]
rises = ((1 - x) / (given["base"] * (1 - x) + given["tip"] * x) / 50 for x in cells)
u = list(itertools.accumulate(rises, initial=given["contact"]))
with open("temperatures.txt", "w") as file:  # a thermometer after every fifth cell
    file.writelines(f"{value:.5e}\n" for value in u[5::5])
