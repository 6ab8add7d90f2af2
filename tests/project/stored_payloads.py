"""The user's side of the files that the releases wrote: they name this module and these types."""

from typing import NamedTuple

import torch

import torchpq


class Step(NamedTuple):
    token: torch.Tensor
    state: torch.Tensor


class Beam(NamedTuple):
    id: torch.Tensor
    steps: dict


def new_model():
    return torch.nn.ModuleDict(
        {
            "heap": torchpq.BucketHeap(2),
            "dense": torchpq.BucketHeap(num_keys=4),
            "queue": torchpq.PriorityQueue(torch.int64, largest=True),
            "queues": torchpq.BatchedQueue(2, capacity=2, dtype=torch.float64),
            "tops": torchpq.PriorityQueue(),
        }
    )


def new_capturable_model():
    return torch.nn.ModuleDict(
        {
            "heap": torchpq.BucketHeap(2, num_keys=4, capturable=True),
            "queues": torchpq.BatchedQueue(2, capacity=2, dtype=torch.int32, largest=True),
            "queue": torchpq.PriorityQueue(),
        }
    )


def new_max_model():
    return torch.nn.ModuleDict(
        {
            "heap": torchpq.BucketHeap(dtype=torch.int32, largest=True),
            "scratch": torchpq.BucketHeap(persistent=False),
            "queue": torchpq.PriorityQueue(),
            "queues": torchpq.BatchedQueue(1, capacity=8192),
        }
    )
