# The public names. Editors and type checkers read this file, and so does __init__.py.
from client.eeg.formats.read import read_raw as read_raw
from client.learning.alignment import model_inputs as model_inputs
from client.learning.training import predict as predict
from fedeeg.errors import InputError as InputError
from models.file import load_model as load_model
from models.own.sources import with_group_norm as with_group_norm
from sim.notebook import Data as Data
from sim.notebook import evaluate as evaluate
from sim.run import run_study as run_study
from sim.studies import load_study as load_study

VERSION: str
__version__: str
