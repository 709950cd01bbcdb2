//! Each folder of `src` uses only those before it, and each library stays in its place.

use std::path::Path;

const LAYERS: [&str; 12] = [
    "format", "policy", "sys", "store", "net", "holder", "owner", "sim", "daemon", "mount", "web",
    "cli",
];

#[test]
fn layers_use_only_what_is_below_them() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut checked = 0;
    for (height, layer) in LAYERS.iter().enumerate() {
        let mut forbidden: Vec<String> =
            LAYERS[height + 1..].iter().map(|above| format!("crate::{above}")).collect();
        forbidden.extend(
            [("store", "sled::"), ("net", "libp2p::swarm")]
                .iter()
                .filter(|(home, _)| home != layer)
                .map(|(_, name)| name.to_string()),
        );
        if height < 2 {
            forbidden.extend(["tokio", "std::fs", "std::net", "::now()"].map(String::from));
        }
        for path in crate::tree::files(&source.join(layer)) {
            let text = std::fs::read_to_string(&path).unwrap();
            assert_eq!(forbidden.iter().find(|word| text.contains(*word)), None, "in {path:?}");
            checked += 1;
        }
    }
    assert!(checked > 50);
}
