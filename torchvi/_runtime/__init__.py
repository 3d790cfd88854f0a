"""Devices, compiling, ranks, signals and argument checks: what everything else stands on."""
