# shellcheck shell=bash
# One stop of a store on its way between machines. It checks all that the earlier ones wrote, adds
# to it, and ends in a power cut, so that the next one also replays this one's log.
# shellcheck source=tests/guest/lib.sh
. /project/tests/guest/lib.sh
export ORIGIN=/dev/vda STORE=/dev/vdb
shopt -s nullglob

if [ -d /share/model ]; then
	cp -r /share/model .
	open_volume
	vpsnap close vol
	vpsnap check $STORE
	open_volume
else
	adopt
fi
mapfile -t volumes < <(ls model)
verify "${volumes[@]}"

stop=${#volumes[@]} RANDOM=${#volumes[@]}
clone vol "clone$stop"
scribble vol
scribble "vol@clone$stop"
snap "vol@clone$stop" "copy$stop"
scribble "vol@clone$stop"
cp -r model /share/
echo "ok     $(uname -m) with pages of $(getconf PAGESIZE) bytes read ${volumes[*]}"
