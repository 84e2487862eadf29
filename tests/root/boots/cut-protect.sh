# shellcheck shell=bash
# The power goes in one of the steps of `protect`.

rewrite_data
remember unprotected
check "a dry run says when it would take effect" \
	test "$(protect_root --dry-run --json | jq -r '.volume + " " + .effective')" = 'root next-boot'
check "a dry run changes nothing" test ! -e /etc/vpsnap/protected/root.json
cut_at=$((2 + SEED % $(protect_root --dry-run | grep -c '^- ')))
protect_root | while read -r step; do
	echo "$step"
	((--cut_at)) || echo "cut the power"
done
sleep infinity
