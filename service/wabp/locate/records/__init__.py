"""Fault location from the waveforms of fault records, whether or not their clocks agree.

Each record is surveyed, its line ends are paired or examined singly, and the refiner puts the findings as events.
Apart from that, clocks.py decides which records the engine may see.
"""
