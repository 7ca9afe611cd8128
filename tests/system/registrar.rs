//! Tests of third-party SIP clients against the built-in registrar.

use crate::lab::{Lab, free_ports};

/// baresip does not support SHA-256 digests.
const MD5: (&str, &str) = ("[sip]", "[sip]\ndigest = 'MD5'");

#[test]
#[ignore = "needs baresip"]
fn baresip_registers_and_deregisters_with_a_password_that_the_server_knows_only_as_a_hash() {
    let hashes = std::process::Command::new("sh")
        .args(["-c", "echo 'correct horse' | tr ' ' _ | \"$0\" keys hash alice", env!("CARGO_BIN_EXE_callout")])
        .output()
        .unwrap();
    let mut lab = Lab::start(&[MD5, ("password = \"alice-in-the-lab\"", str::from_utf8(&hashes.stdout).unwrap())]);
    let config = format!(
        "sip_listen 127.0.0.1:{}\nnet_interface 127.0.0.1\nmodule_path /usr/lib/baresip/modules\nmodule g711.so\nmodule_app account.so\n",
        free_ports(2)
    );
    std::fs::write(lab.path("config"), config).unwrap();
    for (password, transport, verdict) in
        [("correct_horse", "udp", "200 OK"), ("correct_horse", "tcp", "200 OK"), ("wrong", "udp", "403 Forbidden")]
    {
        let account = format!(
            "<sip:alice@ims.example.org>;auth_pass={password};outbound=\"sip:{};transport={transport}\";regint=600\n",
            lab.address
        );
        std::fs::write(lab.path("accounts"), account).unwrap();
        let output = lab.run("baresip -f . -t 1").finish(0);
        assert!(output.contains(verdict), "{output}");
        lab.server.wait_for(if verdict == "200 OK" {
            "sip:alice@mc.example.org has logged off"
        } else {
            "alice@mc.example.org has given a wrong password"
        });
    }
}
