"""Open a result that was saved or pickled."""

from ppl.errors import Error
from ppl.results.archive import FilePath, read
from ppl.results.result import Result, restored

unpack = restored  # the name under which older pickles ask for it


def load(path: FilePath) -> Result:
    """Read what `result.save` wrote. No code is run; a damaged or newer file is refused, with the cause."""
    arrays, meta = read(path, "result")
    try:
        return restored(arrays, meta)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise Error(f"{path} is damaged ({type(error).__name__}: {error}). Restore it, or run again.") from None
