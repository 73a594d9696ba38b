"""Distributed arrays in a form that a checkpoint can store on one partition and load on another."""

from dataclasses import dataclass

from pdeland.spaces.base import Array

from mpi4py import MPI


@dataclass(frozen=True)
class Saved:
    """This rank's part of an array. Loading writes into `values`.

    Attributes:
        values: The last axis is the distributed one.
        keys: An integer for each place on that axis, the same on any partition.
        comm: The ranks that share the array; `COMM_SELF` if each has all of it.
    """

    values: Array
    keys: Array
    comm: MPI.Comm
