//! Which nodes of a job graph need which, and an order to run them in. Nodes are named by their indices.

use super::graph::Node;
use crate::base::text::quote;
use crate::partitions::Error;
use hashbrown::HashMap;

/// How many partitions of a cycle its message names.
const MAX_SHOWN_OF_CYCLE: usize = 12;

/// The node that makes each partition.
type Producers<'a> = HashMap<&'a str, usize>;

pub struct Edges {
    /// For each node, the nodes that read its outputs, once for each such input.
    pub dependents: Vec<Vec<usize>>,
    /// For each node, how many of its inputs are made by nodes.
    pub needs: Vec<usize>,
    /// All nodes, each behind those that it needs.
    pub order: Vec<usize>,
}

impl Edges {
    /// Fails if two nodes make the same partition, or if there is a cycle.
    pub fn of(nodes: &[Node]) -> Result<Self, Error> {
        let producers = producers(nodes)?;
        let mut dependents = vec![Vec::new(); nodes.len()];
        let mut needs = vec![0; nodes.len()];
        for (index, node) in nodes.iter().enumerate() {
            for &producer in node.inputs().filter_map(|input| producers.get(input)) {
                dependents[producer].push(index);
                needs[index] += 1;
            }
        }

        // Kahn's algorithm, with `order` as its own queue.
        let mut unmet = needs.clone();
        let mut order: Vec<usize> = (0..nodes.len()).filter(|&index| unmet[index] == 0).collect();
        let mut next = 0;
        while let Some(&done) = order.get(next) {
            for &dependent in &dependents[done] {
                unmet[dependent] -= 1;
                if unmet[dependent] == 0 {
                    order.push(dependent);
                }
            }
            next += 1;
        }
        if let Some(stuck) = unmet.iter().position(|&count| count > 0) {
            return Err(cycle_error(&find_cycle(nodes, &producers, &unmet, stuck)));
        }
        Ok(Self { dependents, needs, order })
    }
}

fn producers(nodes: &[Node]) -> Result<Producers<'_>, Error> {
    let mut producers = Producers::new();
    for (index, node) in nodes.iter().enumerate() {
        for output in node.outputs() {
            if let Some(other) = producers.insert(output, index) {
                let first = nodes[other].describe();
                let second = node.describe();
                return Err(Error::Failed(format!("both {first} and {second} make {}", quote(output))));
            }
        }
    }
    Ok(producers)
}

/// The partitions of a cycle, each needed by the one before. A node is stuck if it has `unmet` needs, and then it has
/// an input from another that is stuck. So following those inputs from `start` must come back to some node.
fn find_cycle<'a>(nodes: &'a [Node], producers: &Producers<'_>, unmet: &[usize], start: usize) -> Vec<&'a str> {
    let is_from_stuck_node = |input: &&str| producers.get(*input).is_some_and(|&producer| unmet[producer] > 0);
    let mut path = Vec::new();
    let mut steps_by_node = HashMap::new();
    let mut index = start;
    while let Some(input) = nodes[index].inputs().find(is_from_stuck_node) {
        steps_by_node.insert(index, path.len());
        path.push(input);
        index = producers[input];
        if let Some(&first_step) = steps_by_node.get(&index) {
            return path.split_off(first_step);
        }
    }
    path
}

fn cycle_error(cycle: &[&str]) -> Error {
    let mut shown: Vec<String> = cycle.iter().take(MAX_SHOWN_OF_CYCLE).map(|name| quote(name)).collect();
    if cycle.len() > MAX_SHOWN_OF_CYCLE {
        shown.push("...".into());
    }
    if let Some(first) = cycle.first() {
        shown.push(quote(first));
    }
    Error::Failed(format!("the partitions form a cycle: {}", shown.join(" needs ")))
}
