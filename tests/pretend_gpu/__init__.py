"""A strict second device, which computes on the CPU and refuses what CUDA refuses.

It shows that code keeps its tensors on one device, and counts what would be slow on a GPU. It has
none of CUDA's kernels, rounding, memory limits, autocast or NCCL, so it proves nothing about those.

    device       the tensor, and `install`, which registers it with PyTorch for good
    rules        what CUDA refuses, and what each operation costs
    tally        the counts, by the line that caused each
    accelerator  makes Lightning pick the device, as it would a GPU
    checks       the tests, which tests/test_pretend_gpu.py runs in a process of their own
"""
