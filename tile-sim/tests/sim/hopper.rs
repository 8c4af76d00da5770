//! The rules of `wgmma` and box copies, in the fewest instructions that show each.

use tile_sim::FaultKind::{self, AsyncHazard, MissingFence, SharedRace};
use tile_sim::{Module, TensorMap};

use crate::support::{Buffer, launch};

/// Runs `steps` on one warpgroup, each step on its own source line from 1, and gives the fault's
/// kind and lines. `tile` holds 512 zeros, already fenced, which `%desc` describes. Each thread has
/// a word `[%s]` of it, and a word `[%g]` of the tensor.
fn fault(steps: &[&str]) -> Option<(FaultKind, Vec<u32>)> {
    let body: String = (1..)
        .zip(steps)
        .map(|(line, step)| format!(".loc 1 {line} 0\n{step}\n"))
        .collect();
    let ptx = format!(
        ".target sm_90a
        .entry test(.param .align 64 .b8 map[128], .param .u64 tensor) {{
            .shared .align 128 .b8 tile[512]; .shared .align 8 .b8 full[8];
            .reg .b32 %t, %s, %x, %a<4>, %d<4>; .reg .b64 %g, %map, %desc; .reg .pred %first, %yes;
            mov.u32 %t, %tid.x; setp.eq.u32 %first, %t, 0; setp.eq.u32 %yes, 0, 0;
            ld.param.u64 %g, [tensor]; mad.wide.u32 %g, %t, 4, %g;
            mov.b64 %map, map; cvta.param.u64 %map, %map; mov.b64 %desc, 0x80000;
            mov.u32 %s, tile; mad.lo.u32 %s, %t, 4, %s; st.shared.u32 [%s], 0;
            @%first mbarrier.init.shared::cta.b64 [full], 1; {FENCE} {BARRIER}
            {body} ret;
        }}"
    );
    let module = Module::parse(&ptx, "sm_90").unwrap_or_else(|error| panic!("{error}"));
    let mut buffers = [Buffer::new([0; 512])];
    let map = TensorMap {
        address: buffers[0].address(),
        element_bytes: 4,
        shape: vec![128],
        strides: Vec::new(),
        box_shape: vec![128],
        swizzle_bytes: 0,
    };
    let args = [&map.encode().unwrap()[..], &[map.address]].concat();
    let entry = &module.entries()[0];
    let fault = launch(entry, [1; 3], 128, &args, &mut buffers, |_| ()).err()?;
    let lines = fault.places.iter().map(|place| place.line.unwrap_or(0));
    Some((fault.kind, lines.collect()))
}

const BARRIER: &str = "bar.sync 0;";
const FENCE: &str = "fence.proxy.async.shared::cta;";
const READ: &str = "ld.shared.u32 %x, [%s];";
const WRITE: &str = "st.shared.u32 [%s], 0;";
const COPY: &str = "@%first mbarrier.arrive.expect_tx.shared::cta.b64 _, [full], 512;
    @%first cp.async.bulk.tensor.1d.shared::cluster.global.mbarrier::complete_tx::bytes [tile], [%map, {0}], [full];
    mbarrier.try_wait.parity.shared::cta.b64 %yes, [full], 0;";
const ARRIVE: &str = "wgmma.fence.sync.aligned;";
const PRODUCT: &str = "wgmma.mma_async.sync.aligned.m64n8k16.f32.f16.f16 {%d0, %d1, %d2, %d3}, {%a0, %a1, %a2, %a3}, %desc, %yes, 1, 1, 0;
    wgmma.commit_group.sync.aligned;";
const WAIT: &str = "wgmma.wait_group.sync.aligned 0;";

#[test]
fn a_box_copy_follows_a_threads_access_only_across_a_proxy_fence() {
    for access in [READ, WRITE] {
        assert_eq!(
            fault(&[access, BARRIER, COPY]),
            Some((MissingFence, vec![3, 1]))
        );
        assert_eq!(
            fault(&[FENCE, access, BARRIER, COPY]),
            Some((MissingFence, vec![4, 2]))
        );
        let elsewhere = "fence.proxy.async.global;";
        assert_eq!(
            fault(&[access, elsewhere, BARRIER, COPY]),
            Some((MissingFence, vec![4, 1]))
        );
        assert_eq!(fault(&[access, FENCE, COPY]).unwrap().0, SharedRace);
        // The fence may be on either side of the barrier, and the copy's end implies one.
        assert_eq!(fault(&[access, FENCE, BARRIER, COPY, access]), None);
        assert_eq!(fault(&[access, BARRIER, FENCE, COPY, access]), None);
    }
}

#[test]
fn a_box_copy_reads_its_tensor_through_the_async_proxy() {
    let store = "st.global.u32 [%g], 1;";
    assert_eq!(
        fault(&[store, FENCE, BARRIER, COPY]),
        Some((MissingFence, vec![4, 1]))
    );
    for fence in ["fence.proxy.async.global;", "fence.proxy.async;"] {
        assert_eq!(fault(&[store, fence, BARRIER, COPY]), None);
    }
}

#[test]
fn a_product_shares_the_proxy_of_box_copies() {
    assert_eq!(
        fault(&[WRITE, BARRIER, ARRIVE, PRODUCT]),
        Some((MissingFence, vec![4, 1]))
    );
    assert_eq!(
        fault(&[ARRIVE, PRODUCT, WAIT, BARRIER, COPY, PRODUCT, WAIT]),
        None
    );
    // A warp's product does not hide its earlier read of the same bytes.
    let both = [
        "ld.shared.u32 %x, [tile];",
        ARRIVE,
        PRODUCT,
        WAIT,
        BARRIER,
        COPY,
    ];
    assert_eq!(fault(&both), Some((MissingFence, vec![6, 1])));
}

#[test]
fn a_products_registers_are_its_own_from_the_fence_to_the_wait() {
    for touch in [
        "mov.b32 %x, %d2;",
        "mov.b32 %d0, 0;",
        "mov.b32 %a3, 0;",
        "st.global.u32 [%g], %d1;",
    ] {
        assert_eq!(
            fault(&[ARRIVE, PRODUCT, touch]),
            Some((AsyncHazard, vec![3, 2]))
        );
        let partly = [
            ARRIVE,
            PRODUCT,
            PRODUCT,
            "wgmma.wait_group.sync.aligned 1;",
            touch,
        ];
        assert_eq!(fault(&partly), Some((AsyncHazard, vec![5, 3])));
        assert_eq!(
            fault(&[ARRIVE, PRODUCT, WAIT, touch, PRODUCT]),
            Some((MissingFence, vec![5, 4]))
        );
        assert_eq!(fault(&[touch, ARRIVE, PRODUCT, PRODUCT, WAIT, touch]), None);
    }
}
