"""Faults that the tests must catch. `plant_faults.py` plants them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    name: str
    file: str  # Under sejax/.
    old: str
    new: str
    tests: str  # A file, a folder or a test's id, under tests/.


def faults_in(file: str, tests: str, **changes: tuple[str, str]) -> list[Fault]:
    return [Fault(name, file, old, new, tests) for name, (old, new) in changes.items()]


def unlearned(case: str, file: str, old: str, new: str, name: str = "negated") -> Fault:
    """A fault that the `learns` test of one case must catch alone."""
    test = f"methods/test_learning.py::test_a_method_learns[{case}]"
    return Fault(f"{case}_{name}", file, old, new, test)


def negated(case: str, file: str, returned: str) -> Fault:
    return unlearned(case, file, f"return {returned}", f"return -{returned}")


FAULTS = [
    negated("av_rn18", "methods/audiovisual.py", "losses.batch_triplet("),
    negated("av_rn18_naive_triplet", "losses/triplet.py", "jnp.mean(relu("),
    negated("av_rn18_contrastive", "losses/contrastive.py", "jnp.mean(normaliser"),
    negated("av_rn18_symmetric", "losses/contrastive.py", "jnp.mean(normaliser"),
    negated("simclr_rn18", "methods/simclr.py", "nt_xent_of_views("),
    negated("contrastive_rn18", "methods/simclr.py", "nt_xent_of_views("),
    negated("eurosat_fast", "methods/simclr.py", "nt_xent_of_views("),
    negated("fast", "methods/simclr.py", "nt_xent_of_views("),
    negated("av_fast", "methods/audiovisual_small.py", "loss, "),
    negated("moco_rn18", "losses/contrastive.py", "jnp.mean(jnp.logaddexp("),
    negated("tile2vec", "losses/triplet.py", "jnp.mean(per_pair"),
    negated("tile2vec-one_negative", "losses/triplet.py", "jnp.mean(hinges"),
    negated("inpainting_rn18", "losses/pretext.py", "optax.squared_error("),
    negated("autoencoder", "methods/autoencoder.py", "loss, "),
    negated("jigsaw_rn18", "losses/pretext.py", "optax.softmax_cross_entropy"),
    negated("finetune", "methods/classify.py", "loss, "),
    negated("segment", "methods/segment.py", "jnp.mean(each"),
    *(
        unlearned("marta_gan", "methods/marta_gan.py", "discriminator + generator", new, name)
        for name, new in {
            "negated": "-discriminator - generator",
            "discriminator_negated": "generator - discriminator",
            "generator_negated": "discriminator - generator",
        }.items()
    ),
    unlearned(
        "tile2vec",
        "methods/tile2vec.py",
        "anchor, neighbor, distant = z",
        "anchor, distant, neighbor = z",
        "swapped_in_the_method",
    ),
    unlearned(
        "tile2vec",
        "data/sampling/triplets.py",
        "self._neighbour(reader, anchor, rng), self._distant(",
        "self._distant(reader, anchor, rng), self._neighbour(",
        "swapped_in_the_sampler",
    ),
    *faults_in(
        "losses/contrastive.py",
        "losses",
        view_is_its_own_negative=("dtype=bool), -jnp.inf, logits)", "dtype=bool), logits, logits)"),
        partners_miscounted=("- views) / (k - 1)", "- views)"),
        symmetric_goes_one_way=("+ logsumexp(logits, axis=0)", "+ logsumexp(logits, axis=1)"),
        positive_not_in_normaliser=("jnp.logaddexp(positive, others)", "others"),
    ),
    *faults_in(
        "losses/triplet.py",
        "losses",
        one_hinge_twice=("relu(matched - distances", "relu(matched[:, None] - distances"),
        mean_counts_the_diagonal=("2.0 * n * (n - 1)", "2.0 * n * n"),
        near_tiles_counted=("jnp.maximum(jnp.sum(is_distant, axis=1), 1)", "far.shape[1]"),
    ),
    *faults_in(
        "losses/pretext.py",
        "losses",
        saturating_generator=(
            "softplus(-fake).mean() + matching",
            "matching - softplus(fake).mean()",
        ),
    ),
    *faults_in(
        "methods/moco.py",
        "methods/test_methods.py::test_mocos_queue_and_slow_encoder",
        momentum_reversed=("slow, 1 - momentum)", "slow, momentum)"),
        keys_from_the_query_view=("self._keys(nets, second)", "self._keys(nets, first)"),
    ),
    *faults_in(
        "losses/contrastive.py",
        "methods/test_small_views.py",
        recipe_repeats_are_negatives=("sources[:, None] == sources", "sources[:, None] < -sources"),
    ),
    *faults_in(
        "methods/audiovisual_small.py",
        "methods/test_small_views.py",
        recipe_recordings_unknown=('batch["recording"]', 'batch["index"]'),
    ),
    *faults_in(
        "methods/spectrograms.py",
        "methods/test_small_views.py",
        recipe_tempo_only_rises=("(2 * tempo - 1)", "tempo"),
        recipe_one_mask=("is_masked |=", "is_masked &="),
    ),
    *faults_in(
        "data/sampling/framing.py",
        "methods/test_small_views.py",
        recipe_shrinking_changes_the_scale=(
            "rows, cols), full_size)",
            "rows, cols), region.full_size)",
        ),
    ),
    *faults_in(
        "training/step.py",
        "training/test_micro_batches.py",
        recipe_one_part_twice=("array[number::count]", "array[::count]"),
        recipe_parts_summed=("x.mean(0), parts", "x.sum(0), parts"),
    ),
    *faults_in(
        "training/milestones.py",
        "training/test_milestones.py",
        recipe_milestones_repeat_on_resuming=("s > clock.progress(step)", "s > 0"),
    ),
    *faults_in(
        "pretraining/plan.py",
        "pretraining",
        recipe_chooses_again_on_resuming=('{"minutes", "data.cache_mb"}', '{"micro_batches"}'),
        recipe_start_ignored=("if self.weights else None", "if False else None"),
    ),
    *faults_in(
        "pretraining/starting_weights.py",
        "pretraining/test_start_from.py",
        recipe_foreign_head_kept=("model.card.method == card.method", "True"),
        recipe_overlap_forgotten=("adapted.coverage = model.coverage", "pass"),
    ),
    *faults_in(
        "pretraining/readout.py",
        "pretraining/test_readout.py",
        recipe_turns_unused=("np.float64(noise.T @ noise)", "0 * np.float64(noise.T @ noise)"),
        recipe_unfamiliar_images_moved=("_TEMPERATURE = 0.1", "_TEMPERATURE = 0.001"),
    ),
    *faults_in(
        "weights/readout_file.py",
        "pretraining/test_readout.py",
        recipe_readout_of_any_checkpoint=('digest(model.network("image")) + "."', '"any."'),
    ),
    *faults_in(
        "models/windows.py",
        "pretraining/test_readout.py",
        recipe_centre_is_a_corner=("/ side - 0.5", "/ side"),
    ),
    *faults_in(
        "methods/inpainting.py",
        "methods/test_objectives.py",
        holes_not_hidden=('nets("image", jnp.where(holes, 0.0, images))', 'nets("image", images)'),
    ),
    *faults_in(
        "methods/simclr.py",
        "methods/test_objectives.py",
        head_always_used=("if self.config.loss.head else z", "if True else z"),
    ),
    *faults_in(
        "methods/audiovisual.py",
        "methods/test_objectives.py",
        symmetric_flag_dropped=("(v, a, learned, True)", "(v, a, learned)"),
        margin_not_passed=("batch_triplet(v, a, settings.margin)", "batch_triplet(v, a)"),
    ),
    *faults_in(
        "methods/segment.py",
        "methods/test_objectives.py",
        unlabelled_pixels_trained_on=("jnp.mean(each, where=known)", "jnp.mean(each)"),
    ),
    *faults_in(
        "data/catalogue/splits.py",
        "data/catalogue/test_splits.py",
        straddling_tiles_kept=("(touched == side).all(axis=1)", "(touched == side).any(axis=1)"),
        copies_not_tied=("np.hstack([copies, sharing(sounds)])", "sharing(sounds)"),
        recordings_not_tied=("np.hstack([copies, sharing(sounds)])", "copies"),
        territory_reversed=("_group_of_block] != side", "_group_of_block] == side"),
        split_ignores_the_seed=("default_rng(seed)), 2)", "default_rng(0)), 2)"),
        test_watched_before_val=('for name in ("val", "test")', 'for name in ("test", "val")'),
        classes_not_stratified=(
            "groups.count, bool), groups.labels()\n",
            "groups.count, bool), groups.labels() * 0\n",
        ),
    ),
    *faults_in(
        "data/catalogue/coverage.py",
        "data/catalogue/test_splits.py",
        renamed_copies_unseen=("np.isin(keys, self.contents) | (is_whole", "(is_whole"),
        ground_count_overwritten=("count += int(index", "count = int(index"),
    ),
    *faults_in(
        "data/catalogue/fingerprint.py",
        "data/catalogue/test_fingerprint.py",
        units_not_hashed=("(b.scale, b.offset, b.fill)", "(b.scale, b.fill)"),
        cloud_masking_not_hashed=("[scene.masks_clouds for scene in scenes]", "[]"),
        mask_contents_not_hashed=("digest(contents, names, dataset", "digest(names, dataset"),
        grid_not_hashed=("names, tiling, grids, units", "names, tiling, units"),
    ),
    *faults_in(
        "data/catalogue/matching.py",
        "data/catalogue/test_bands.py",
        same_number_on_another_sensor=('!= "" and not _contradict(a, b)', '!= ""'),
        first_of_ambiguous_bands=("other)]) == 1:", "other)]) >= 1:"),
        position_overrides_names=(
            '== "given" and not _may_be_one(band, other)',
            '== "given" and False',
        ),
        one_band_serves_twice=(" and len(set(indices)) == len(set(wanted))", ""),
    ),
    *faults_in(
        "data/catalogue/bands.py",
        "data/catalogue/test_bands.py",
        offset_in_the_wrong_scale=(
            "target.offset) / target.scale",
            "target.offset) / source.scale",
        ),
        radiance_taken_for_reflectance=("source.unit.lower() != target.unit.lower()", "False"),
        files_fill_beats_the_users=(
            "(self.fill, found[index].fill,",
            "(found[index].fill, self.fill,",
        ),
    ),
    *faults_in(
        "metrics/classification.py",
        "metrics",
        first_class_ignored=("truth >= 0", "truth > 0"),
        union_counts_hits_twice=("called + self.support - hits", "called + self.support"),
        miou_skips_false_classes=(
            "[self.support + self.counts.sum(axis=0) > 0]",
            "[self.support > 0]",
        ),
    ),
    *faults_in(
        "metrics/retrieval.py",
        "metrics",
        ranks_from_zero=("closer + (tied + 1) / 2", "closer + (tied - 1) / 2"),
        directions_swapped=(
            '"sound_to_image": retrieval_scores(sounds, images',
            '"sound_to_image": retrieval_scores(images, sounds',
        ),
        cosine_of_longitude=(
            "np.cos(a[..., 0]) * np.cos(b[..., 0])",
            "np.cos(a[..., 1]) * np.cos(b[..., 1])",
        ),
        chance_assumes_even_classes=("float(shares @ shares)", "1 / len(shares)"),
    ),
    *faults_in(
        "metrics/classifiers.py",
        "metrics",
        features_not_standardised=("preprocessing.StandardScaler(), model", "model"),
    ),
    *faults_in(
        "weights/names.py",
        "weights",
        kernels_transposed=("4: (3, 2, 0, 1)", "4: (3, 2, 1, 0)"),
    ),
    *faults_in(
        "weights/export.py",
        "weights",
        wrong_towers_head=('encoder.network(f"{which}_head")', 'encoder.network("image_head")'),
        distance_not_exported=('"distance": card.distance', '"distance": "euclidean"'),
        digest_not_checked=(
            'digest(networks.get(which)) != description["backbone_digest"]',
            "False",
        ),
    ),
    *faults_in(
        "weights/importing.py",
        "weights",
        imagenet_mean_in_bgr=("(123.675, 116.28, 103.53)", "(103.53, 116.28, 123.675)"),
    ),
    *faults_in(
        "weights/torch_backbone.py",
        "weights",
        features_channels_first=(".permute(0, 2, 3, 1).flatten(1)", ".flatten(1)"),
    ),
    *faults_in(
        "data/sources/products/sentinel2.py",
        "data/sources/products",
        baseline_4_has_no_offset=(
            "baseline >= _FIRST_WITH_OFFSET",
            "baseline > _FIRST_WITH_OFFSET",
        ),
        cirrus_not_masked=("values=(3, 8, 9, 10)", "values=(3, 8, 9)"),
    ),
    *faults_in(
        "data/sources/products/landsat.py",
        "data/sources/products",
        shadow_bit_dropped=("bits=0b11111", "bits=0b01111"),
        usual_offset_dropped=("(2.75e-5, -0.2)", "(2.75e-5, 0.0)"),
    ),
    *faults_in(
        "data/sources/products/planetscope.py",
        "data/sources/products",
        mask_bands_off_by_one=("positions=(2, 3, 4, 5)", "positions=(1, 2, 3, 4)"),
    ),
    *faults_in(
        "data/catalogue/label_shapes.py",
        "data/sources/test_labels_as_they_come.py",
        window_corner_swapped=(
            "translation(window.col, window.row)",
            "translation(window.row, window.col)",
        ),
        overlaps_in_tree_order=("met := np.sort(overlay", "met := np.array(overlay"),
        points_as_column_and_row=(
            "get_coordinates(geometry)[:, ::-1]",
            "get_coordinates(geometry)",
        ),
    ),
    *(
        Fault(
            f"black_tiles_in_{tests.split('/')[0]}",
            "drawing.py",
            "imshow(picture,",
            "imshow(0 * picture,",
            tests,
        )
        for tests in (
            "inspection/test_preview.py",
            "similarity/test_search.py",
            "evaluation/test_pictures.py",
        )
    ),
    *faults_in(
        "evaluation/pictures.py",
        "evaluation/test_pictures.py",
        confusion_transposed=("imshow(shares,", "imshow(shares.T,"),
    ),
    *faults_in(
        "maps/output/previews.py",
        "maps/test_maps.py",
        preview_upside_down=(
            "colours[codes]",
            "colours[codes][::-1]",
        ),
    ),
    *faults_in(
        "inference/dense/network.py",
        "inference/test_dense.py",
        reach_too_short=("(1 + step * (convolutions - 1))", "(1 + step * (convolutions - 2))"),
    ),
    *faults_in(
        "inference/dense/cells.py",
        "inference/test_dense.py",
        cells_ignore_nodata=("axis=2) * seen.weights", "axis=2)"),
        blocks_have_seams=(
            "-(-(self._stage.reach + self._stage.shift) // stride), self",
            "1, self",
        ),
    ),
    *faults_in(
        "inference/dense/reading.py",
        "inference/test_dense.py",
        edges_not_mirrored=("(2 * edge - cols).clip", "edge.clip"),
    ),
    *faults_in(
        "data/catalogue/sheets.py",
        "inference/test_dense.py",
        neighbours_not_joined=("if offset and not _overlaps", "if offset and _overlaps"),
    ),
    *faults_in(
        "maps/learning/kernel_model.py",
        "maps/test_kernel_model.py",
        places_lose_digits=("(x - places[0]) / self.reach", "x / self.reach"),
        no_ridge=("np.linalg.inv(among + kernel.noise * identity)", "np.linalg.inv(among)"),
    ),
    *faults_in(
        "maps/learning/tuning.py",
        "maps/test_kernel_model.py",
        wrong_gradient=("-kernel.weights / 2", "-kernel.weights"),
    ),
    *faults_in(
        "maps/learning/folds.py",
        "maps/test_kernel_model.py",
        no_gap=("others[(apart > gap) | (apart >= np.median(apart))]", "others"),
    ),
    *faults_in(
        "maps/learning/validation.py",
        "maps/test_kernel_model.py",
        tuned_on_held_out=("permutation(fold.training)", "permutation(len(targets))"),
    ),
    *faults_in(
        "maps/mosaic.py",
        "maps/test_dense_maps.py",
        mosaic_shifted=(
            "transform = reference.transform @ Affine.translation(left, top)",
            "transform = reference.transform",
        ),
        cloudy_dates_count=("np.where(scored.valid[..., None], scored.values, 0)", "scored.values"),
    ),
    *faults_in(
        "maps/learning/mapper.py",
        "maps/test_dense_maps.py::test_where_the_labels_lie_counts_only_on_their_own_imagery",
        old_labels_pull_new_dates=(
            "self.local if self.is_local(sheet) else self.portable",
            "self.local or self.portable",
        ),
    ),
    *faults_in(
        "maps/areas.py",
        "maps/test_dense_maps.py",
        degrees_as_metres=(
            "if projections.is_geographic(crs):\n        return areas",
            "if projections.is_geographic(crs):\n        return areas * 1.1",
        ),
    ),
    *faults_in(
        "maps/label_next.py",
        "maps/test_dense_maps.py",
        asks_where_sure=(
            "_CERTAIN - confidence if self._legend.classes",
            "confidence if self._legend.classes",
        ),
    ),
    *faults_in(
        "data/catalogue/label_rasters.py",
        "maps/test_dense_maps.py",
        values_unscaled=("values * band.scale + band.offset", "values * band.scale"),
    ),
    *faults_in(
        "weights/onnx_export/networks.py",
        "weights/test_onnx.py",
        no_epsilon=(" + BatchNorm.epsilon", " + 1e-2"),
        no_dilation=("stride, dilation = 1, dilation * stride", "stride = 1"),
    ),
    *faults_in(
        "weights/onnx_export/pooling.py",
        "weights/test_onnx.py",
        centre_off=('graph("Range", 0.5, side, 1.0)', 'graph("Range", 0.0, side, 1.0)'),
    ),
    *faults_in(
        "inference/onnx_file.py",
        "weights/test_onnx.py",
        first_token_only=("found.mean(axis=1) if", "found[:, 0] if"),
    ),
    *faults_in(
        "library_settings.py",
        "commands/test_functions.py::test_calls_need_no_main_thread_and_leave_the_process_as_it_was",
        environment_kept=("undo.callback(os.environ.pop, name, None)", "pass"),
    ),
    *faults_in(
        "cli/parser.py",
        "commands/test_requests.py",
        flags_dropped=(
            "if p.name in values and (p.spelling in spelled or values[p.name] != _default(p))",
            'if p.name in values and p.name != "stride" and values[p.name] != _default(p)',
        ),
    ),
    *faults_in(
        "reports/media.py",
        "reports/test_report.py::test_a_score_that_was_measured_once_is_a_figure_in_a_table",
        one_dot_plots=("points.shape[1] > 1", "points.shape[1] > 0"),
    ),
    *faults_in(
        "config/loading.py",
        "methods/test_own_method.py",
        method_from_working_folder=("_find(name, SHIPPED).parent / config.method", "config.method"),
    ),
    *faults_in(
        "maps/label_next.py",
        "maps/test_dense_maps.py::test_what_goes_with_a_map_replaces_nothing_of_the_users",
        answers_overwritten=("row[name] is not None", "False"),
    ),
    *faults_in("ops/heap.py", "ops/test_heap.py", workspace_kept=(" or is_tight:", ":")),
]
