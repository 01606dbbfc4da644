"""The pack of a forecast round: its contents, and how they are written as a workbook or a page."""
