//! The stream that each thread has of its own, which candle uses, and graphs captured from it.

use std::ptr::without_provenance_mut;
use std::sync::Arc;

use drivers::saxpy;
use tile_runtime::cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use tile_runtime::cudarc::driver::{CudaContext, CudaStream};
use tile_runtime::{Device, Error, Stream};

use crate::scenario::{Scenario, journal};
use crate::{BOTH, BOTH_NAMES, filled, peek};

fn on_both(test: impl Fn(&Device, &Stream) -> Result<(), Error>) {
    Scenario::with_gpus(BOTH).run(|| {
        BOTH_NAMES.iter().try_for_each(|name| {
            let device = Device::open(name)?;
            // SAFETY: this is both vendors' handle for the per-thread stream, which always exists.
            let own = unsafe { Stream::from_raw(&device, without_provenance_mut(2))? };
            test(&device, &own)
        })
    });
}

/// Runs `work` on the stream of a new thread.
fn elsewhere<R: Send>(own: &Stream, work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| scope.spawn(|| own.run(work)).join().unwrap())
}

#[test]
fn threads_that_share_only_inputs_do_not_wait_for_each_other() {
    on_both(|device, own| {
        let (x, mut first) = (filled(device, 1.0, 4)?, filled(device, 0.0, 4)?);
        own.run(|| saxpy(2.0, &x, &mut first))?;
        for _ in 0..12 {
            let sum = elsewhere(own, || {
                let mut sum = device.zeros([4])?;
                saxpy(3.0, &x, &mut sum)?;
                sum.to_vec()
            });
            assert_eq!(sum?, [3.0; 4]);
        }
        assert_eq!(peek(&first)?, [0.0; 4]);
        own.synchronize()?;
        assert_eq!(peek(&first)?, [2.0; 4]);
        Ok(())
    });
}

#[test]
fn a_tensor_keeps_its_order_from_one_threads_stream_to_anothers() {
    on_both(|device, own| {
        let (mut x, mut y) = (filled(device, 1.0, 4)?, filled(device, 0.0, 4)?);
        elsewhere(own, || saxpy(2.0, &x, &mut y))?;
        elsewhere(own, || x.copy_from_slice(&[5.0; 4]))?;
        elsewhere(own, || saxpy(1.0, &x, &mut y))?;
        assert_eq!(device.new_stream()?.run(|| y.to_vec())?, [7.0; 4]);
        // The tensors are freed with work queued on the stream of a thread that has ended.
        elsewhere(own, || saxpy(1.0, &x, &mut y))
    });
}

#[test]
fn a_view_may_be_launched_on_by_another_thread() {
    Scenario::with_gpus("sm_80").keeping_gpus_open().run(|| {
        let theirs = CudaContext::new(0).unwrap().per_thread_stream();
        let own = Stream::from_cudarc(&theirs)?;
        let x = filled(own.device(), 3.0, 2)?;
        let mut y = theirs.clone_htod(&[1.0f32; 2]).unwrap();
        let mut view = own.view_cudarc_mut(&mut y, [2])?;
        elsewhere(&own, || saxpy(2.0, &x, &mut view))?;
        drop(view);
        assert_eq!(theirs.clone_dtoh(&y).unwrap(), [7.0; 2]);
        Ok(())
    });
}

/// Captures launches as a custom op makes them, with nothing of the runtime's kept between calls.
fn capture_and_replay(owner: &Arc<CudaStream>, theirs: &Arc<CudaStream>) -> Result<(), Error> {
    let x = owner.clone_htod(&[1.0f32; 2]).unwrap();
    let mut y = owner.clone_htod(&[0.0f32; 2]).unwrap();
    owner.synchronize().unwrap();
    let bias = filled(Stream::from_cudarc(theirs)?.device(), 10.0, 2)?;
    let mode = CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_GLOBAL;
    theirs.begin_capture(mode).unwrap();
    for alpha in [1.0, 2.0] {
        let stream = Stream::from_cudarc(theirs)?;
        let mut y = stream.view_cudarc_mut(&mut y, [2])?;
        stream.run(|| saxpy(alpha, &stream.view_cudarc(&x, [2])?, &mut y))?;
        stream.run(|| saxpy(1.0, &bias, &mut y))?;
    }
    let graph = theirs
        .end_capture(CUgraphInstantiate_flags(0))
        .unwrap()
        .unwrap();
    assert_eq!(theirs.clone_dtoh(&y).unwrap(), [0.0; 2]);
    graph.launch().unwrap();
    graph.launch().unwrap();
    assert_eq!(theirs.clone_dtoh(&y).unwrap(), [46.0; 2]);
    Ok(())
}

#[test]
fn launches_can_be_captured_in_a_graph() {
    Scenario::with_gpus("sm_80").keeping_gpus_open().run(|| {
        let context = CudaContext::new(0).unwrap();
        let own = context.per_thread_stream();
        capture_and_replay(&own, &own)?;
        capture_and_replay(&context.default_stream(), &own)?;
        // SAFETY: the slices' streams are ordered by hand. cudarc's events would end any capture.
        unsafe { context.disable_event_tracking() };
        capture_and_replay(&own, &context.new_stream().unwrap())?;
        assert_eq!(journal("load").len(), 1);
        Ok(())
    });
}
