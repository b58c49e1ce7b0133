from ..shared import in_scratch as in_scratch
from ..shared import trouble as trouble
