"""Predictors of symbol sequences, whose state is a deterministic summary of the symbols so far."""

from smcjax.symbolic.automata import Automaton, Transducer
from smcjax.symbolic.dimension import box_dimension
from smcjax.symbolic.ekf import EKF
from smcjax.symbolic.elman import Elman
from smcjax.symbolic.hidden_markov import HiddenMarkov
from smcjax.symbolic.machines import FractalMachine, NeuralMachine
from smcjax.symbolic.markov import Markov, VariableMarkov
from smcjax.symbolic.predictor import Predictor
from smcjax.symbolic.recognizer import Recognizer
from smcjax.symbolic.sequences import Alphabet, nested_strings, quantize
from smcjax.symbolic.training import BPTT, RTRL

__all__ = [
    "BPTT",
    "EKF",
    "RTRL",
    "Alphabet",
    "Automaton",
    "Elman",
    "FractalMachine",
    "HiddenMarkov",
    "Markov",
    "NeuralMachine",
    "Predictor",
    "Recognizer",
    "Transducer",
    "VariableMarkov",
    "box_dimension",
    "nested_strings",
    "quantize",
]
