#!/bin/sh
# Make the certificates and the Dask settings of one cluster, in a new folder.
set -eu

fail() {
    echo "error: $1" >&2
    exit 2
}

[ $# -eq 1 ] || fail "usage: make-certificates.sh NEW_FOLDER"
[ ! -e "$1" ] || fail "$1 exists, and a cluster may be using it. Name a new folder."
command -v openssl >/dev/null || fail "openssl is not on the PATH. Install it."

days=365
umask 077
mkdir -p -- "$1"
CDPATH='' cd -- "$1"
# The authority's key is thrown away, so that nobody can admit another member.
trap 'rm -f ca.key member.key member.crt member.csr openssl.cnf' EXIT

cat >openssl.cnf <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

openssl ecparam -name prime256v1 -genkey -noout -out ca.key
openssl req -config openssl.cnf -x509 -extensions authority -key ca.key -subj "/CN=sgdlm authority" \
    -days "$days" -out ca.pem
# Dask checks neither host names nor roles, so one certificate serves every member.
openssl ecparam -name prime256v1 -genkey -noout -out member.key
openssl req -config openssl.cnf -new -key member.key -subj "/CN=sgdlm member" -out member.csr
openssl x509 -req -in member.csr -CA ca.pem -CAkey ca.key -set_serial 1 \
    -extfile openssl.cnf -extensions member -days "$days" -out member.crt
cat member.key member.crt >member.pem

folder=$(printf '%s' "$PWD" | sed "s/'/''/g")
cat >dask.yaml <<END
distributed:
  comm:
    require-encryption: true
    tls:
      ca-file: '$folder/ca.pem'
      scheduler: {cert: '$folder/member.pem'}
      worker: {cert: '$folder/member.pem'}
      client: {cert: '$folder/member.pem'}
  # The HTTP ports ask for no certificate, and a host's other users can reach its loopback.
  scheduler: {http: {routes: []}}
  worker: {http: {routes: []}}
END

echo "Valid for $days days. On every host, set DASK_CONFIG to $PWD/dask.yaml" >&2
