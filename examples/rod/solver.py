"""Stands for a program of yours: it reads conductivity.txt and writes temperatures.txt."""

import itertools
import sys
import zlib

with open("conductivity.txt") as file:
    text = file.read()
if zlib.crc32(text.encode()) % 30 == 0:
    sys.exit("no licence is free")

# -(k u')' = 1 with u(0) = u'(1) = 0, and a thermometer after every fifth cell
k = [float(value) for value in text.split()]
u = list(itertools.accumulate((1 - (i + 0.5) / len(k)) / k[i] / len(k) for i in range(len(k))))
with open("temperatures.txt", "w") as file:
    file.writelines(f"{value:.5e}\n" for value in u[4::5])
