// A stock libp2p node for scripts/netlab.sh: js-libp2p as relay and DHT server, at its default limits.
// It prints its address, and then a line for each circuit that is asked of it.
//
// usage: node node.mjs IP Ed25519|RSA relay|no-relay [ADDRESS OF ANOTHER NODE]

// Node.js 20 lacks this.
Promise.withResolvers ??= () => {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  return parts;
};

const { noise } = await import("@chainsafe/libp2p-noise");
const { yamux } = await import("@chainsafe/libp2p-yamux");
const { circuitRelayServer } = await import("@libp2p/circuit-relay-v2");
const { generateKeyPair } = await import("@libp2p/crypto/keys");
const { identify, identifyPush } = await import("@libp2p/identify");
const { kadDHT } = await import("@libp2p/kad-dht");
const { ping } = await import("@libp2p/ping");
const { tcp } = await import("@libp2p/tcp");
const { multiaddr } = await import("@multiformats/multiaddr");
const { createLibp2p } = await import("libp2p");

const [ip, keyType, role, other] = process.argv.slice(2);
const address = `/ip4/${ip}/tcp/4001`;
const services = {
  identify: identify(),
  identifyPush: identifyPush(),
  ping: ping(),
  dht: kadDHT({ clientMode: false }),
};
if (role === "relay") services.relay = circuitRelayServer();

const node = await createLibp2p({
  privateKey: await generateKeyPair(keyType),
  addresses: { listen: [address], announce: [address] },
  transports: [tcp()],
  connectionEncrypters: [noise()],
  streamMuxers: [yamux()],
  connectionGater: {
    denyOutboundRelayedConnection: (from, to) => {
      console.log(`circuit ${from} ${to}`);
      return false;
    },
  },
  services,
});
if (other) await node.dial(multiaddr(other));
console.log(`${address}/p2p/${node.peerId}`);
