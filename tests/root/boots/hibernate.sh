# shellcheck shell=bash
# The next start of the machine resumes this script.

hibernate() { echo shutdown >/sys/power/disk && echo disk >/sys/power/state; }

swap=$(</sys/power/resume)
swapoff -a
fallocate -l 400M /swapfile
chmod 600 /swapfile
mkswap -q /swapfile
swapon /swapfile
take over-swap-file
filefrag -v /swapfile | awk '$1 == "0:" { print $4 + 0 }' >/sys/power/resume_offset
findmnt -no MAJ:MIN / | tr -d ' ' >/sys/power/resume
check "hibernating to a swap file under a fresh snapshot is refused" refused hibernate
swapoff /swapfile
rm /swapfile

swapon -a
echo 0 >/sys/power/resume_offset
echo "$swap" >/sys/power/resume
take before-sleep
rewrite_data
passed
hibernate
# shellcheck disable=SC2034 # `passed` names it
BOOT=resumed
take after-sleep
check_everything
