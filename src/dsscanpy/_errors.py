"""The errors that users can catch, and the warnings that they can filter."""


class InputError(ValueError):
    """An argument or the data was refused. The message gives the cause and the remedy."""


class NotCountsError(InputError):
    """Raw counts are needed, and the values are something else."""


class StaleGraphError(InputError):
    """The stored graph no longer describes the cells, so it has to be built again."""


class ProvenanceError(InputError):
    """The components are not those of one run of `pp.pca`, or not those of the saved model."""


class DesignError(InputError):
    """The batches, covariates, samples or conditions of a study cannot be used as given."""


class KeyClashError(InputError):
    """A key holds a result of another kind, which the call would destroy."""


class UnreadableFileError(InputError):
    """A file is damaged, is of a kind that is not read, or could be read in two ways."""


class NotEnoughMemoryError(ValueError, MemoryError):
    """Work was refused, or stopped, for want of memory.

    It is no `InputError`, because it says nothing against the input.
    """


class DsscanpyWarning(UserWarning):
    """The base of every warning that the package gives."""


class ArgumentWarning(DsscanpyWarning):
    """An argument was capped or had no effect, or a choice was made that an argument can settle."""


class CountsWarning(DsscanpyWarning):
    """The counts or the cells' depth are in doubt, or some features or cells were left out."""


class ConvergenceWarning(DsscanpyWarning):
    """A solver or a search missed its aim, so the result is less exact than usual."""


class GraphWarning(DsscanpyWarning):
    """The graph has a shape that matters to later steps, such as pieces, hubs or copied cells."""


class ProvenanceWarning(DsscanpyWarning):
    """Results that belong together are from different runs, or a part of them is gone."""


class DesignWarning(DsscanpyWarning):
    """The batches, covariates, samples or conditions of a study limit what the result can show."""


class MappingWarning(DsscanpyWarning):
    """New cells do not fit their reference well, so their places and labels may be wrong."""


class OverwriteWarning(DsscanpyWarning):
    """The call replaces something in `adata` that it did not write itself."""


class FileWarning(DsscanpyWarning):
    """A part of a file was renamed, set aside or left unread."""


class MatrixTypeError(TypeError):
    """A matrix holds no real numbers, or is on a GPU. The command line tells it from a bug."""
