//! Top-K Most Frequently Requested (MFR), in which each node keeps the files that it is asked for
//! most often.
//!
//! Each file has its own ranking of the nodes. A request goes to the first K of them that are up,
//! one after another, until one has the file or decides to keep it. All files have the same size.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::{Rng, RngExt};

/// The nodes that share their space, and the files that they are asked for.
pub struct Community {
    /// Each node's chance of being up.
    up_chances: Vec<f64>,
    /// How many files fit on each node.
    room: usize,
    /// Each file's share of the requests.
    pub demands: Vec<f64>,
    /// Each file's ranking of the nodes.
    rankings: Vec<Ranking>,
}

/// An order of the nodes, which stands in for the one that a distributed hash table would give.
#[derive(Clone, Copy)]
struct Ranking {
    first: usize,
    /// The distance to the next node. It is coprime with the number of nodes, so each comes once.
    step: usize,
}

fn are_coprime(a: usize, b: usize) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}

impl Community {
    /// Draws a random ranking for each file. `up_chances` must not be empty.
    pub fn new(up_chances: Vec<f64>, room: usize, demands: Vec<f64>, rng: &mut impl Rng) -> Self {
        let nodes = up_chances.len();
        let steps: Vec<usize> = (1..=nodes).filter(|step| are_coprime(*step, nodes)).collect();
        let draw_ranking = |_| {
            let first = rng.random_range(0..nodes);
            let step = steps[rng.random_range(0..steps.len())];
            Ranking { first, step }
        };
        let rankings = demands.iter().map(draw_ranking).collect();
        Self { up_chances, room, demands, rankings }
    }

    /// Makes the example of the paper's table II, in which MFR is not optimal. The second node
    /// fills up before the first file's second copy is due.
    pub fn counter_example() -> Self {
        Self {
            up_chances: vec![0.5; 2],
            room: 2,
            demands: [5.0, 3.0, 3.0, 2.0].map(|share| share / 13.0).to_vec(),
            rankings: [0, 1, 1, 0].map(|first| Ranking { first, step: 1 }).to_vec(),
        }
    }

    /// Lists every node once, in the order in which they are asked for `file`.
    fn ranked_nodes(&self, file: usize) -> impl Iterator<Item = usize> {
        let Ranking { first, step } = self.rankings[file];
        let nodes = self.up_chances.len();
        (0..nodes).map(move |rank| (first + rank * step) % nodes)
    }

    /// Returns the holders of each file, in the order in which they are asked, once the algorithm
    /// has settled with no limit on K.
    ///
    /// By the paper's theorem 2, each next copy goes to the file with the most unserved demand.
    pub fn steady_state(&self) -> Vec<Vec<usize>> {
        let mut free_room = vec![self.room; self.up_chances.len()];
        let mut holders = vec![Vec::new(); self.demands.len()];
        // Demands are kept as bits, because floats that are not negative sort as their bits do.
        // The file with the lower index wins a tie.
        let entry = |file: usize, unserved: f64| (unserved.to_bits(), Reverse(file));
        let mut queue: BinaryHeap<_> =
            self.demands.iter().enumerate().map(|(file, demand)| entry(file, *demand)).collect();
        while let Some((unserved_bits, Reverse(file))) = queue.pop() {
            let can_take = |node: &usize| free_room[*node] > 0 && !holders[file].contains(node);
            let Some(node) = self.ranked_nodes(file).find(can_take) else {
                continue;
            };
            free_room[node] -= 1;
            holders[file].push(node);
            let down_chance = (1.0 - self.up_chances[node]).max(0.0);
            queue.push(entry(file, f64::from_bits(unserved_bits) * down_chance));
        }
        holders
    }

    /// Returns the share of all requests that each node serves in the steady state.
    pub fn loads(&self) -> Vec<f64> {
        let mut loads = vec![0.0; self.up_chances.len()];
        for (holders, demand) in self.steady_state().into_iter().zip(&self.demands) {
            let mut unserved = *demand;
            for node in holders {
                loads[node] += unserved * self.up_chances[node];
                unserved *= 1.0 - self.up_chances[node];
            }
        }
        loads
    }

    /// Returns the chance that a request is a hit in the steady state.
    pub fn steady_hit_chance(&self) -> f64 {
        self.loads().iter().sum()
    }

    /// Runs the algorithm from empty nodes, and returns the share of hits in the second half of the
    /// requests.
    ///
    /// `is_up` is given a node, the share of the run that has passed, and `rng`. It is called only
    /// for the nodes that a request reaches.
    pub fn simulate<R: Rng>(
        &self,
        k: usize,
        requests: u32,
        rng: &mut R,
        is_up: impl Fn(usize, f64, &mut R) -> bool,
    ) -> f64 {
        let files = self.demands.len();
        let cumulative_demands = running_totals(&self.demands);
        let empty_node = Node { request_counts: vec![0; files], held: Vec::new() };
        let mut nodes = vec![empty_node; self.up_chances.len()];
        let warm_up = requests / 2;
        let mut hits = 0u32;
        for request in 0..requests {
            let drawn = rng.random::<f64>();
            let file = cumulative_demands.partition_point(|sum| *sum <= drawn).min(files - 1);
            let share_passed = f64::from(request) / f64::from(requests);
            let up_nodes = self.ranked_nodes(file).filter(|node| is_up(*node, share_passed, rng));
            let is_hit = serve_request(&mut nodes, up_nodes.take(k), file, self.room);
            if is_hit && request >= warm_up {
                hits += 1;
            }
        }
        f64::from(hits) / f64::from(requests - warm_up)
    }
}

fn running_totals(values: &[f64]) -> Vec<f64> {
    let mut totals = Vec::with_capacity(values.len());
    let mut total = 0.0;
    for value in values {
        total += value;
        totals.push(total);
    }
    totals
}

/// Asks the nodes listed by `to_ask` for `file`, in turn. Returns whether the request is a hit.
fn serve_request(
    nodes: &mut [Node],
    mut to_ask: impl Iterator<Item = usize>,
    file: usize,
    room: usize,
) -> bool {
    while let Some(node) = to_ask.next() {
        match nodes[node].ask(file, room) {
            Reply::AlreadyHeld => return true,
            // The node fetches the file from a later one if it can. That is not counted as a
            // request to the later node.
            Reply::NewlyKept => return to_ask.any(|later| nodes[later].held.contains(&file)),
            Reply::Declined => {}
        }
    }
    false
}

#[derive(Clone)]
struct Node {
    /// How often this node has been asked for each file.
    request_counts: Vec<u32>,
    /// The files that it stores.
    held: Vec<usize>,
}

enum Reply {
    AlreadyHeld,
    /// The node lacked the file, and keeps it from now on.
    NewlyKept,
    /// The node lacks the file, and has no room for it.
    Declined,
}

impl Node {
    /// Counts a request. A full node evicts its least requested file for one requested more often.
    fn ask(&mut self, file: usize, room: usize) -> Reply {
        let counts = &mut self.request_counts;
        counts[file] += 1;
        if self.held.contains(&file) {
            return Reply::AlreadyHeld;
        }
        if self.held.len() < room {
            self.held.push(file);
            return Reply::NewlyKept;
        }
        if let Some(least_requested) = self.held.iter_mut().min_by_key(|held| counts[**held])
            && counts[*least_requested] < counts[file]
        {
            *least_requested = file;
            return Reply::NewlyKept;
        }
        Reply::Declined
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::super::optimum::zipf;
    use super::*;

    #[test]
    fn the_counter_example_keeps_one_copy_of_each_file() {
        let community = Community::counter_example();
        assert_eq!(community.steady_state(), [[0], [1], [1], [0]]);
        assert!((community.loads().iter().sum::<f64>() - 0.5).abs() < 1e-12);
    }

    #[test]
    fn requests_lead_to_the_steady_state() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let demands = zipf(40, 1.2).iter().map(|file| file.demand).collect();
        let community = Community::new(vec![0.5; 6], 3, demands, &mut rng);
        let mut hits =
            |k| community.simulate(k, 60_000, &mut rng, |_, _, rng| rng.random_bool(0.5));
        let first = hits(1);
        let all = hits(6);
        assert!((all - community.loads().iter().sum::<f64>()).abs() < 0.01);
        assert!(first < all);
    }
}
