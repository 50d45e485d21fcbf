#!/bin/bash
# Makes an image of a folder. usage: runtime-image.sh NAME LABEL FOLDER
set -euo pipefail
tar --create --directory "$3" . | docker import --change "LABEL $2" --change 'ENV PATH=/usr/local/bin:/usr/bin' - "$1"
