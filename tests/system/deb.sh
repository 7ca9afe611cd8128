#!/bin/sh
# A package's life, from installation to purge, in an overlay of / that is thrown away.
# Run as root in mount, PID and network namespaces of its own, in a folder that holds callout.deb and clip.h264.
# It leaves got.h264 there.
set -eux
if [ "${1:-}" != inside ]; then
    [ $$ = 1 ] # or these are the host's namespaces
    mkdir layers root
    mount -t tmpfs tmpfs layers
    mkdir -m 755 layers/upper layers/work
    mount -t overlay -o lowerdir=/,upperdir=layers/upper,workdir=layers/work overlay root
    mount -t proc -o ro proc root/proc
    # With /run empty, nothing finds the host's systemd.
    mount -t tmpfs -o mode=755 tmpfs root/run
    mount -t tmpfs -o mode=755 tmpfs root/dev
    cp -a /dev/null /dev/urandom root/dev
    mount -t tmpfs tmpfs root/tmp
    cp callout.deb clip.h264 "$0" root/tmp
    ip link set lo up
    env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp LANG=C.UTF-8 chroot root /tmp/deb.sh inside
    exec cp root/tmp/got.h264 .
fi

cd /tmp
config=/etc/callout/callout.toml
token=/etc/callout/admin-token
unit=/usr/lib/systemd/system/callout.service
as_callout='setpriv --reuid callout --regid callout --clear-groups --no-new-privs'
trap '[ $? = 0 ] || tail -n 20 ./*.log' EXIT

# Slim systems leave manual pages out. Triggers would only rebuild the host's indexes.
install_it() { dpkg --path-include='*' --no-triggers --install callout.deb; }
purge_it() { dpkg --no-triggers --purge callout; }
traces() { find /etc /usr/bin /usr/lib/systemd /usr/share/doc /var/lib/systemd /var/log /var/lib/callout* -name '*callout*' 2>/dev/null || true; }
wait_for() { timeout 30 sh -c "until grep -qs $1 $2; do sleep 0.02; done"; }
command_of() { sed -n "s/^$1=//p" $unit; }

# The host may have the package installed already.
purge_it
before=$(traces)
install_it
[ -z "$(dpkg --verify callout)" ]
[ "$(stat -c '%U:%G %a' /etc/callout $token /var/lib/callout /var/log/callout | xargs)" = \
    'root:callout 750 root:callout 640 callout:callout 700 callout:callout 750' ]
[ ! -e /etc/systemd/system/multi-user.target.wants/callout.service ]

# systemd-analyze only warns of an unknown key, and also warns of other units, so its output is searched.
systemd-analyze verify $unit >verify.log 2>&1
if grep callout verify.log; then exit 1; fi
systemd-analyze security --offline=true --threshold=20 $unit >security.log
man --warnings callout 2>man.log | grep -q serve
[ ! -s man.log ]
bash -ec '. /usr/share/bash-completion/completions/callout; complete -p callout'
zsh -fec 'autoload compinit; compinit -uD; autoload +X $_comps[callout]'
fish -c 'complete -C "callout ser"' | grep -q ^serve

# The first steps of docs/install.md.
$as_callout callout keys issue --config $config --periods 1
$as_callout callout check $config | grep 'users  *0'
for name in alice bob; do
    printf '[[users]]\nid = "sip:%s@mc.example.org"\nprofile = "responder"\npassword = "of-%s"\n' $name $name >>$config
done
$as_callout callout keys issue --config $config --periods 1
# shellcheck disable=SC2046 # the command is meant to be split
$as_callout $(command_of ExecStart) >server.log 2>&1 &
server=$!
wait_for Serving server.log
[ "$(stat -c %U /proc/$server)" = callout ]
# shellcheck disable=SC2046
$as_callout $(command_of ExecReload)

$as_callout callout answer --config $config --once --save got.h264 >bob.log 2>&1 &
bob=$!
wait_for waiting bob.log
$as_callout callout call bob --config $config --auto --send clip.h264 --fps 100
wait $bob
wait_for completed /var/log/callout/calls.jsonl
logrotate --force /etc/logrotate.d/callout
grep -q completed /var/log/callout/calls.jsonl-*

# An upgrade and a removal keep what is the operator's.
sha256sum $config $token /var/lib/callout/keys/server/* >kept
install_it
callout ctl --config $config status
kill $server
wait $server
systemctl enable callout
dpkg --no-triggers --remove callout
sha256sum --check --quiet kept

purge_it
[ "$(traces)" = "$before" ]
