"""Refuses what a CUDA graph cannot hold, before anything changes and before CUDA would void the whole capture."""

import torch


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def refuse_capture(device: torch.device) -> None:
    if is_capturing(device):
        raise RuntimeError(
            "this heap or queue cannot be used while a CUDA graph is being captured: the host schedules its work anew "
            "for each call, which a replay would not do. Nothing has changed; make the call outside the capture, or "
            "use a BucketHeap(capturable=True) or a BatchedQueue"
        )


def refuse_to_wait(device: torch.device, why: str, advice: str = "make the call outside the capture") -> None:
    if is_capturing(device):
        raise RuntimeError(f"{why}, which cannot be done while a CUDA graph is being captured: {advice}")


def refuse_to_validate(tensor: torch.Tensor) -> None:
    if tensor.is_cuda:
        refuse_to_wait(tensor.device, "validation waits for the device", "pass validate=False")
