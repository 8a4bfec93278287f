"""What all figures share. They are made without pyplot, and their margins are fixed, which halves the drawing time."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0b63a8", "#d55e00", "#009e73", "#8e4fa8", "#9aa5b1"


def literal(text: str, longest: int = 24) -> str:
    """A name as Matplotlib will show it: a dollar sign would start mathematics."""
    return (text if len(text) <= longest else text[: longest - 1] + "\u2026").replace("$", r"\$")


def new_figure(columns: int = 1, height: float = 4.2, **margins: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.5, height))
    spacing = {"left": 0.11, "right": 0.96, "bottom": 0.6 / height, "top": 1 - 0.15 / height, "wspace": 0.33} | margins
    axes = list(figure.subplots(1, columns, squeeze=False, gridspec_kw=spacing)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(6 // columns + 2, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return figure, axes


def side_legend(axes: Axes, handles: list, labels: list[str]) -> None:
    """Its texts are set afterwards, because a legend drops a label that starts with an underscore."""
    legend = axes.legend(
        handles, ["."] * len(handles), frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1.02)
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def label_axes(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=literal(x, 60), ylabel=literal(y, 60))
