//! Top-K Most Frequently Requested: each node keeps the files it is asked for most. All files have one size.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::{Rng, RngExt};

pub struct Community {
    /// Each node's chance of being up.
    pub up: Vec<f64>,
    /// How many files each node holds.
    pub room: usize,
    pub demands: Vec<f64>,
    /// For each file, the first node asked and the step to the next. This stands in for a hash table's ranking.
    routes: Vec<(usize, usize)>,
}

fn coprime(a: usize, b: usize) -> bool {
    if b == 0 { a == 1 } else { coprime(b, a % b) }
}

impl Community {
    /// `up` must not be empty.
    pub fn new(up: Vec<f64>, room: usize, demands: Vec<f64>, rng: &mut impl Rng) -> Self {
        let steps: Vec<usize> = (1..=up.len()).filter(|step| coprime(*step, up.len())).collect();
        let route = |_| (rng.random_range(0..up.len()), steps[rng.random_range(0..steps.len())]);
        Self { routes: demands.iter().map(route).collect(), up, room, demands }
    }

    /// The paper's table II. The second node fills before the first file's second copy is due.
    pub fn counter_example() -> Self {
        let demands = [5.0, 3.0, 3.0, 2.0].map(|share| share / 13.0).to_vec();
        Self { up: vec![0.5; 2], room: 2, demands, routes: vec![(0, 1), (1, 1), (1, 1), (0, 1)] }
    }

    /// Every node once, in the order they are asked for `file`.
    fn winners(&self, file: usize) -> impl Iterator<Item = usize> {
        let ((first, step), nodes) = (self.routes[file], self.up.len());
        (0..nodes).map(move |rank| (first + rank * step) % nodes)
    }

    /// The holders of each file, in the order asked, once the algorithm has settled with no limit on K (theorem 2).
    pub fn steady_state(&self) -> Vec<Vec<usize>> {
        let (mut free, mut holders) =
            (vec![self.room; self.up.len()], vec![Vec::new(); self.demands.len()]);
        // Floats that are not negative sort as their bits do.
        let mut unmet: BinaryHeap<_> =
            self.demands.iter().enumerate().map(|(j, q)| (q.to_bits(), Reverse(j))).collect();
        while let Some((rate, Reverse(file))) = unmet.pop() {
            if let Some(node) =
                self.winners(file).find(|node| free[*node] > 0 && !holders[file].contains(node))
            {
                free[node] -= 1;
                holders[file].push(node);
                unmet.push((
                    (f64::from_bits(rate) * (1.0 - self.up[node]).max(0.0)).to_bits(),
                    Reverse(file),
                ));
            }
        }
        holders
    }

    /// The share of all requests that each node serves in the steady state. The sum is the hit chance.
    pub fn loads(&self) -> Vec<f64> {
        let mut loads = vec![0.0; self.up.len()];
        for (holders, mut unmet) in
            self.steady_state().into_iter().zip(self.demands.iter().copied())
        {
            for node in holders {
                loads[node] += unmet * self.up[node];
                unmet *= 1.0 - self.up[node];
            }
        }
        loads
    }

    /// Runs the algorithm from empty nodes, and gives the share of hits in the second half of the requests.
    ///
    /// `is_up` is given a node and the share of the run that has passed.
    pub fn simulate<R: Rng>(
        &self,
        k: usize,
        requests: u32,
        rng: &mut R,
        is_up: impl Fn(usize, f64, &mut R) -> bool,
    ) -> f64 {
        let add = |sum: &mut f64, demand: &f64| {
            *sum += demand;
            Some(*sum)
        };
        let totals: Vec<f64> = self.demands.iter().scan(0.0, add).collect();
        let mut nodes =
            vec![Node { asked: vec![0; totals.len()], held: Vec::new() }; self.up.len()];
        let mut hits = 0u32;
        for request in 0..requests {
            let (lot, passed) = (rng.random::<f64>(), f64::from(request) / f64::from(requests));
            let file = totals.partition_point(|sum| *sum <= lot).min(totals.len() - 1);
            let mut winners = self.winners(file).filter(|node| is_up(*node, passed, rng)).take(k);
            let is_hit = match winners.find_map(|node| nodes[node].ask(file, self.room)) {
                Some(Answer::Held) => true,
                // The node fetches it from a later winner if it can, which does not count as asking.
                Some(Answer::Taken) => winners.any(|node| nodes[node].held.contains(&file)),
                None => false,
            };
            hits += u32::from(is_hit && request >= requests / 2);
        }
        f64::from(hits) / f64::from(requests - requests / 2)
    }
}

#[derive(Clone)]
struct Node {
    asked: Vec<u32>,
    held: Vec<usize>,
}

enum Answer {
    Held,
    Taken,
}

impl Node {
    fn ask(&mut self, file: usize, room: usize) -> Option<Answer> {
        self.asked[file] += 1;
        if self.held.contains(&file) {
            return Some(Answer::Held);
        }
        if self.held.len() < room {
            self.held.push(file);
        } else {
            let least = self.held.iter_mut().min_by_key(|held| self.asked[**held]);
            *least.filter(|least| self.asked[**least] < self.asked[file])? = file;
        }
        Some(Answer::Taken)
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
        let (first, all) = (hits(1), hits(6));
        assert!((all - community.loads().iter().sum::<f64>()).abs() < 0.01);
        assert!(first < all);
    }
}
