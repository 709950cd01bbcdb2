//! The IPv4 networks that this machine is on, other than tunnels, and their gateways.

use std::net::Ipv4Addr;

pub struct Network {
    /// Our own address on it.
    pub local: Ipv4Addr,
    /// Where its default route leads, if it has one.
    pub gateway: Option<Ipv4Addr>,
}

#[cfg(not(target_os = "linux"))]
pub fn networks() -> Vec<Network> {
    let interfaces = netdev::get_interfaces();
    let mut networks = Vec::new();
    for interface in interfaces.iter().filter(|it| it.is_up() && !it.is_point_to_point()) {
        let gateways = || interface.gateway.iter().flat_map(|gateway| &gateway.ipv4);
        for network in &interface.ipv4 {
            let gateway = gateways().find(|gateway| network.contains(*gateway)).copied();
            networks.push(Network { local: network.addr(), gateway });
        }
    }
    networks
}

/// Linux lists its routes in a file, which spares the program a second netlink library.
#[cfg(target_os = "linux")]
pub fn networks() -> Vec<Network> {
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let mut networks = Vec::new();
    for interface in interfaces.iter().filter(|it| it.is_oper_up() && !it.is_p2p()) {
        let if_addrs::IfAddr::V4(address) = &interface.addr else { continue };
        let is_on_it = |other: &Ipv4Addr| *other & address.netmask == address.ip & address.netmask;
        let gateway = default_gateways(&routes, &interface.name).find(is_on_it);
        networks.push(Network { local: address.ip, gateway });
    }
    networks
}

/// Addresses are in hex, in the processor's byte order. `eth0:1` has the routes of `eth0`.
#[cfg(target_os = "linux")]
fn default_gateways(routes: &str, interface: &str) -> impl Iterator<Item = Ipv4Addr> {
    const ANY: &str = "00000000";
    let device = interface.split(':').next();
    routes.lines().filter_map(move |line| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let [name, ANY, gateway, _flags, _, _, _metric, ANY, ..] = fields[..] else { return None };
        let gateway = Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes());
        (Some(name) == device && !gateway.is_unspecified()).then_some(gateway)
    })
}

#[cfg(all(test, target_os = "linux", target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn only_a_default_route_of_the_same_device_names_a_gateway() {
        let routes = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\tMTU\n\
            eth0\t00000000\t0101A8C0\t0003\t0\t0\t100\t00000000\t0\n\
            eth0\t0000000A\t0201A8C0\t0003\t0\t0\t100\t000000FF\t0\n\
            eth0\t00000000\t0301A8C0\t0003\t0\t0\t100\t00000080\t0\n\
            wg0\t00000000\t00000000\t0001\t0\t0\t0\t00000000\t0\n";
        let found = |interface| default_gateways(routes, interface).collect::<Vec<_>>();
        assert_eq!(found("eth0"), [Ipv4Addr::new(192, 168, 1, 1)]);
        assert_eq!(found("eth0:1"), found("eth0"));
        assert!(found("wg0").is_empty() && found("eth1").is_empty());
    }
}
