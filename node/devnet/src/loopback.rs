//! Loopback addresses for servers that stop and come back on their ports.

use std::net::{Ipv4Addr, TcpListener};

use bitcoin::secp256k1::rand::{Rng, thread_rng};

/// One of loopback's sixteen million addresses, at random, or `127.0.0.1` on a system with no other.
///
/// While a server on `127.0.0.1` is down, the system may give its port to any other socket there.
/// At an address of its own, the port is still free when the server comes back.
pub fn own_loopback() -> Ipv4Addr {
    let [a, b, c] = [(); 3].map(|()| thread_rng().gen_range(1..u8::MAX));
    let own = Ipv4Addr::new(127, a, b, c);
    if TcpListener::bind((own, 0)).is_ok() { own } else { Ipv4Addr::LOCALHOST }
}
