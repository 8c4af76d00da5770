//! Decides where diverged lanes reconverge.
//!
//! Blocks are ranked in topological order with each loop's blocks kept together, and a back edge
//! is ranked just after its loop. Running the lowest rank first then makes lanes meet at every
//! join, start each iteration together and leave a loop together, whatever the text's order.

use super::Inst;

pub fn rank_edges(code: &mut [Inst]) {
    let ends: Vec<usize> = (0..code.len())
        .filter(|&pc| code[pc].op.ends_block())
        .collect();
    let block_at = |pc: u32| ends.partition_point(|&end| end < pc as usize);
    let successors: Vec<Vec<usize>> = ends
        .iter()
        .map(|&end| {
            code[end]
                .op
                .edges()
                .iter()
                .map(|edge| block_at(edge.pc))
                .collect()
        })
        .collect();
    let mut ranking = Ranking {
        predecessors: vec![Vec::new(); ends.len()],
        position: vec![0; ends.len()],
        depth: vec![None; ends.len()],
        entered: vec![0; ends.len()],
        repeated: vec![0; ends.len()],
        next: 0,
    };
    let blocks = reverse_postorder(&successors);
    for (position, &block) in blocks.iter().enumerate() {
        ranking.position[block] = position;
        ranking.depth[block] = Some(0);
        for &successor in &successors[block] {
            ranking.predecessors[successor].push(block);
        }
    }
    ranking.rank(blocks);
    for (block, &end) in ends.iter().enumerate() {
        for edge in code[end].op.edges() {
            let to = block_at(edge.pc);
            let forward = ranking.entered[to] > ranking.entered[block];
            edge.rank = if forward {
                ranking.entered[to]
            } else {
                ranking.repeated[to]
            };
        }
    }
}

fn reverse_postorder(successors: &[Vec<usize>]) -> Vec<usize> {
    let mut seen = vec![false; successors.len()];
    seen[0] = true;
    let (mut order, mut stack) = (Vec::new(), vec![(0, successors[0].iter())]);
    while let Some((block, rest)) = stack.last_mut() {
        match rest.find(|&&next| !seen[next]) {
            Some(&next) => {
                seen[next] = true;
                stack.push((next, successors[next].iter()));
            }
            None => {
                order.push(*block);
                stack.pop();
            }
        }
    }
    order.reverse();
    order
}

struct Ranking {
    predecessors: Vec<Vec<usize>>,
    /// In reverse postorder.
    position: Vec<usize>,
    /// How many loops are known to enclose a block; `None` once it is ranked.
    depth: Vec<Option<usize>>,
    /// The rank of a forward edge to each block, and of a back edge.
    entered: Vec<u32>,
    repeated: Vec<u32>,
    next: u32,
}

impl Ranking {
    fn rank(&mut self, blocks: Vec<usize>) {
        let mut open = vec![(None, blocks.into_iter())];
        while let Some((header, rest)) = open.last_mut() {
            self.next += 1;
            if let Some(block) = rest.find(|&block| self.depth[block].is_some()) {
                self.entered[block] = self.next;
                open.push((Some(block), self.take_loop(block).into_iter()));
            } else {
                if let Some(header) = *header {
                    self.repeated[header] = self.next;
                }
                open.pop();
            }
        }
    }

    /// The unranked blocks that lead back to `header`: the rest of its loop, if it heads one.
    fn take_loop(&mut self, header: usize) -> Vec<usize> {
        let depth = self.depth[header].take();
        let (mut body, mut work) = (Vec::new(), vec![header]);
        while let Some(block) = work.pop() {
            for &before in &self.predecessors[block] {
                if self.depth[before] == depth {
                    self.depth[before] = depth.map(|depth| depth + 1);
                    body.push(before);
                    work.push(before);
                }
            }
        }
        body.sort_unstable_by_key(|&block| self.position[block]);
        body
    }
}
