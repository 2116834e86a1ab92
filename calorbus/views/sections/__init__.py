"""The content of the report and the live page. Every module here is found by itself, names the pages
that it adds to, and has one function:

    from calorbus.views.parts import Curve, Figure, Paragraph, Part, Table
    from calorbus.views.reading.cell_view import CellView

    PAGES = ("Ageing",)

    def parts(view: CellView) -> Iterator[Part]:
        cycles = view.rows("cycles")
        if len(cycles):
            fade = Curve(cycles["cycle"], cycles["discharge_Ah"], "Discharge", style="points")
            yield Figure("Capacity", [fade], "Cycle", "Capacity (Ah)", page="Ageing")
            yield Table("Trends", ["Quantity", "Slope"], [["Capacity", -1.2e-4]], page="Ageing")

`view` has `campaign`, `cell` (its name), `streams` and `store`. Read short streams with `view.rows` and long ones with
`view.digest`: the live page then reads only new rows, and runs `parts` again only when those streams have grown.
`parts` must cope with streams that are absent or still empty, and yield nothing for a cell that it has nothing on.
The live page runs only the sections of the tab that is shown. The summary must not read a long stream whole.

A plain plot of a stream needs no section: its plugin's `panels` are drawn. A section's parts follow those on their
page, and a figure with a panel's title and page takes that panel's place. A `Paragraph` for the page "Not computed"
says what the data rules out. For a page of its own outside any campaign, see `calorbus.views.pages.page.write_page`.
"""
