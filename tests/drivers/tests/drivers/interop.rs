//! Launching on memory and streams that belong to other libraries.

use std::sync::Arc;

use drivers::{greet, matmul, saxpy};
use tile_runtime::cudarc::driver::{CudaContext, CudaStream, result};
use tile_runtime::{Device, Error, Stream};

use crate::scenario::{Scenario, function, journal};
use crate::{assert_mentions, filled, saxpy_works};

#[test]
fn cudarc_slices_are_ordered_with_launches_in_both_directions() {
    Scenario::with_gpus("sm_86,sm_80")
        .keeping_gpus_open()
        .run(|| {
            let context = CudaContext::new(1).unwrap();
            let streams = [
                context.new_stream().unwrap(),
                context.default_stream(),
                context.per_thread_stream(),
            ];
            for theirs in &streams {
                let stream = Stream::from_cudarc(theirs)?;
                assert_eq!(stream.device().to_string(), "cuda:1");
                for launcher in [stream.clone(), stream.device().new_stream()?] {
                    let x = streams[0].clone_htod(&[1.0f32, 2.0, 3.0]).unwrap();
                    let mut y = theirs.clone_htod(&[10.0f32; 4]).unwrap();
                    launcher.run(|| {
                        let mut tail = y.slice_mut(1..);
                        let mut tail = stream.view_cudarc_mut(&mut tail, [3])?;
                        saxpy(2.0, &stream.view_cudarc(&x, [3])?, &mut tail)
                    })?;
                    assert_eq!(journal("live allocations"), ["live allocations 2"]);
                    assert_eq!(streams[0].clone_dtoh(&y).unwrap(), [10.0, 12.0, 14.0, 16.0]);
                }
            }
            Ok(())
        });
}

/// Each way in which a slice's stream, the stream that views it and the one that launches can differ.
fn on_any_streams(
    scenario: Scenario,
    test: impl Fn(&Arc<CudaStream>, &Stream, &Stream) -> Result<(), Error>,
) {
    scenario.keeping_gpus_open().run(|| {
        // The last is of a second handle to the same context, whose streams the first does not count.
        let contexts = [0, 0].map(|ordinal| CudaContext::new(ordinal).unwrap());
        let stream = |kind| match kind {
            0 => contexts[0].default_stream(),
            1 => contexts[0].per_thread_stream(),
            kind => contexts[kind / 4].new_stream().unwrap(),
        };
        for (owner, viewer) in (0..4).flat_map(|owner| (0..5).map(move |viewer| (owner, viewer))) {
            let own = stream(owner);
            let viewing = if owner == viewer {
                own.clone()
            } else {
                stream(viewer)
            };
            let viewing = Stream::from_cudarc(&viewing)?;
            for launcher in [viewing.clone(), viewing.device().new_stream()?] {
                test(&own, &viewing, &launcher)?;
            }
        }
        Ok(())
    });
}

#[test]
fn a_slice_outlives_a_launch_on_a_view_of_its_view() {
    on_any_streams(Scenario::with_gpus("sm_80"), |own, viewing, launcher| {
        let x = own.clone_htod(&[1.0f32, 2.0, 3.0]).unwrap();
        let mut y = filled(viewing.device(), 0.0, 2)?;
        let whole = viewing.view_cudarc(&x, [3])?;
        let part = whole.view().slice(0, 1..)?;
        launcher.run(|| saxpy(2.0, &part, &mut y))?;
        // `part` is still in scope, but no longer borrows.
        drop(whole);
        drop(x);
        assert_eq!(y.to_vec()?, [4.0, 6.0]);
        Ok(())
    });
}

#[test]
fn a_slice_outlives_a_launch_on_a_view_that_is_forgotten() {
    on_any_streams(
        Scenario::with_gpus("sm_80").leaking_streams(),
        |own, viewing, launcher| {
            let mut y = own.clone_htod(&[1.0f32; 2]).unwrap();
            let x = filled(viewing.device(), 3.0, 2)?;
            let mut view = viewing.view_cudarc_mut(&mut y, [2])?;
            launcher.run(|| saxpy(2.0, &x, &mut view))?;
            std::mem::forget(view);
            assert_eq!(own.clone_dtoh(&y).unwrap(), [7.0; 2]);
            Ok(())
        },
    );
}

#[test]
fn a_slice_outlives_all_of_its_readers() {
    on_any_streams(Scenario::with_gpus("sm_80"), |own, viewing, launcher| {
        let x = own.clone_htod(&[1.0f32; 2]).unwrap();
        let mut y = filled(viewing.device(), 0.0, 2)?;
        launcher.run(|| saxpy(2.0, &viewing.view_cudarc(&x, [2])?, &mut y))?;
        // This takes the place of the launch in the slice's one event for readers.
        own.clone_dtoh(&x).unwrap();
        drop(x);
        assert_eq!(y.to_vec()?, [2.0; 2]);
        Ok(())
    });
}

#[test]
fn code_is_loaded_once_where_the_caller_holds_no_device() {
    Scenario::with_gpus("sm_80,sm_86")
        .keeping_gpus_open()
        .run(|| {
            let theirs = CudaContext::new(1).unwrap().default_stream();
            let x = theirs.clone_htod(&[1.0f32; 2]).unwrap();
            let mut y = theirs.clone_htod(&[0.0f32; 2]).unwrap();
            for tag in 0..3 {
                let stream = Stream::from_cudarc(&theirs)?;
                let x = stream.view_cudarc(&x, [2])?;
                saxpy(2.0, &x, &mut stream.view_cudarc_mut(&mut y, [2])?)?;
                greet(tag)?;
            }
            assert_eq!(theirs.clone_dtoh(&y).unwrap(), [6.0; 2]);
            assert_eq!(
                journal("load"),
                ["load binary on sm_86", "load binary on sm_80"]
            );
            Ok(())
        });
}

fn the_loaded_driver_is_used(file: &'static str, name: &str) {
    let scenario = Scenario::with_gpus("sm_80,gfx942").bundling(file);
    scenario.run(|| {
        saxpy_works(&Device::open(name)?)?;
        assert_eq!(journal("launch").len(), 1);
        Ok(())
    });
}

#[test]
fn a_hip_runtime_that_is_loaded_is_used_whatever_its_path_and_version() {
    the_loaded_driver_is_used("libamdhip64-1f2e3d4c.so.8", "hip:0");
}

#[test]
fn a_cuda_driver_that_is_loaded_is_used() {
    the_loaded_driver_is_used("libcuda.so.1", "cuda:0");
}

#[test]
fn memory_that_a_gpu_cannot_reach_is_refused() {
    Scenario::with_gpus("sm_80,sm_80")
        .keeping_gpus_open()
        .run(|| {
            let [first, second] =
                [0, 1].map(|ordinal| CudaContext::new(ordinal).unwrap().default_stream());
            let (stream, slice) = (
                Stream::from_cudarc(&first)?,
                second.alloc_zeros::<f32>(4).unwrap(),
            );
            assert_mentions(stream.view_cudarc(&slice, [4]), &["another device"]);
            assert_mentions(stream.view_cudarc(&slice, [5]), &["5 elements", "has 4"]);
            assert_mentions(
                stream.device().view(&[1.0f32], [1]),
                &["cuda:0 cannot view host memory"],
            );
            Ok(())
        });
}

#[test]
fn the_threads_current_device_is_left_alone() {
    Scenario::with_gpus("sm_80,sm_86,gfx942,gfx1100").run(|| {
        let theirs = CudaContext::new(0).unwrap();
        saxpy_works(&Device::open("cuda:1")?)?;
        assert_eq!(result::ctx::get_current().unwrap(), Some(theirs.cu_ctx()));

        saxpy_works(&Device::open("hip:1")?)?;
        let mut ordinal = -1;
        // SAFETY: this is the function's type.
        unsafe { function::<unsafe extern "C" fn(*mut i32) -> u32>("hipGetDevice")(&mut ordinal) };
        assert_eq!(ordinal, 0);
        Ok(())
    });
}

#[test]
fn kernels_run_on_slices_with_any_strides() -> Result<(), Error> {
    for name in ["reference", "sim:sm_80", "sim:gfx942"] {
        let device = Device::open(name)?;
        let (a, mut c) = ([1.0f32, 2.0, 3.0, 4.0, 5.0, 6.0], [9.0; 7]);
        let a = device.view(&a, [2, 3])?;
        let mut out = device.view_mut(&mut c, [7])?.strided(5, [2, 2], [-1, -3])?;
        matmul(&a, &a.view().step_by(1, -1)?.t(), &mut out)?;
        assert_eq!(c, [9.0, 73.0, 28.0, 9.0, 28.0, 10.0, 9.0], "{name}");

        let mut y = filled(&device, 1.0, 3)?;
        saxpy(2.0, &device.view(&[4.0], [1])?.broadcast([3])?, &mut y)?;
        assert_eq!(y.to_vec()?, [9.0; 3], "{name}");
    }
    Ok(())
}
