//! The system's OpenSSL, through the `openssl` crate.

use std::collections::BTreeSet;

use openssl::hash::{MessageDigest, hash};
use openssl::pkey::{Id, PKey};
use openssl::sign::{Signer, Verifier};
use openssl::symm::{Cipher, encrypt_aead};
use orbit_test_support::alone;

use crate::{both_kinds, same_as_native};

#[test]
fn digests_ciphers_and_signatures_agree() {
    same_as_native(|| {
        let text = b"checkpoint ".repeat(1000);
        let digest = hash(MessageDigest::sha256(), &text).unwrap().to_vec();
        let (cipher, mut tag) = (Cipher::aes_256_gcm(), [0; 16]);
        let sealed = encrypt_aead(cipher, &digest, Some(&[1; 12]), b"", &text, &mut tag).unwrap();

        let key = PKey::private_key_from_raw_bytes(&digest, Id::ED25519).unwrap();
        let mut signer = Signer::new_without_digest(&key).unwrap();
        let signature = signer.sign_oneshot_to_vec(&sealed).unwrap();
        let mut verifier = Verifier::new_without_digest(&key).unwrap();
        assert!(verifier.verify_oneshot(&signature, &sealed).unwrap());

        let complaint = PKey::private_key_from_pem(b"no key").unwrap_err();
        (digest, tag, signature, complaint.to_string())
    });
}

#[test]
fn random_bytes_never_repeat() {
    alone(|| {
        let draw = |()| {
            let mut bytes = [0; 16];
            openssl::rand::rand_bytes(&mut bytes).unwrap();
            bytes
        };
        let mut drawn = vec![draw(())];
        for orbit in [both_kinds(), both_kinds()].as_flattened() {
            drawn.extend((0..3).map(|_| orbit.call((), draw).unwrap()));
        }
        drawn.push(draw(()));
        assert_eq!(BTreeSet::from_iter(&drawn).len(), drawn.len());
    });
}
