"""Evaluate a PyMC model's density and gradient without compiling anything for it.

PyTensor compiles each graph, which takes longer than most of these models take to sample. Here
the graph is instead recorded as a tape: a list of instructions over one array of numbers. One
interpreter, compiled once and cached, runs any tape forwards for the density and backwards for
the gradient. Another panel, formula or prior is only another tape.

| File | Job |
|---|---|
| `machine.py` | The interpreter |
| `recorder.py` | Arithmetic on arrays of addresses, which records instructions |
| `translation.py` | PyTensor's operations in terms of the recorder's |
| `kernels.py` | Calls from a tape to a model's `CompiledDensity` |
| `program.py` | A PyMC model as a tape, for the samplers |

A graph with an operation that `translation.py` lacks is compiled by PyTensor instead.
"""
