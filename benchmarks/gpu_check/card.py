"""Print the card's name, or exit with the reason why none can be used."""

import sys

from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.presence import require_startup
from sgdlm.errors import DeviceError

if __name__ == "__main__":
    try:
        require_startup()
        print(Device().description)
    except DeviceError as error:
        sys.exit(str(error))
